name: CI
on:
  push:
    branches: ["**"]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    # The tests install Debian's packages.
    container: {image: "rust:1.95-bookworm", options: --init}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v6
        # The upgrade tests build the first release from history.
        with: {fetch-depth: 0}
      - run: git config --global --add safe.directory "$PWD"
      - run: rustup component add clippy rustfmt
      - run: .ci/run
