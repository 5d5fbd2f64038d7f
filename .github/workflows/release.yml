# Needs the variable REGISTRY, as HOST/OWNER, and the secrets REGISTRY_USER and REGISTRY_PASSWORD.
name: Release
on:
  push:
    tags: ["v*"]

permissions:
  contents: read

env:
  REGISTRY: ${{ vars.REGISTRY }}

jobs:
  check:
    uses: ./.github/workflows/ci.yml

  build:
    needs: check
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    env:
      ARCH: ${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v6
      - name: Build the image, and take its static binary
        run: |
          version=${GITHUB_REF_NAME#v}
          docker build -f deploy/Dockerfile -t "$REGISTRY/weir:$version-$ARCH" .
          docker cp "$(docker create "$REGISTRY/weir:$version-$ARCH"):/bin/weir" weir
          test "$(./weir --version)" = "weir $version"
          tar -czf "weir-$version-linux-$ARCH.tar.gz" weir LICENSE
      - name: Push the image
        env:
          USER_NAME: ${{ secrets.REGISTRY_USER }}
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          docker login "${REGISTRY%%/*}" --username "$USER_NAME" --password-stdin <<<"$PASSWORD"
          docker push "$REGISTRY/weir:${GITHUB_REF_NAME#v}-$ARCH"
      - uses: actions/upload-artifact@v7
        with:
          name: ${{ matrix.arch }}
          path: weir-*.tar.gz

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v6
      - uses: actions/download-artifact@v8
        with: {path: dist, merge-multiple: true}
      - name: Join the images, and push a chart that names them
        env:
          USER_NAME: ${{ secrets.REGISTRY_USER }}
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          version=${GITHUB_REF_NAME#v}
          docker login "${REGISTRY%%/*}" --username "$USER_NAME" --password-stdin <<<"$PASSWORD"
          helm registry login "${REGISTRY%%/*}" --username "$USER_NAME" --password-stdin <<<"$PASSWORD"
          docker buildx imagetools create -t "$REGISTRY/weir:$version" "$REGISTRY/weir:$version"-{amd64,arm64}
          sed -i "s|^  repository: weir$|  repository: $REGISTRY/weir|" deploy/helm/weir/values.yaml
          helm package deploy/helm/weir --destination dist
          helm push "dist/weir-$version.tgz" "oci://$REGISTRY/charts"
      - name: Make the release
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          (cd dist && sha256sum weir-* >SHA256SUMS)
          gh release create "$GITHUB_REF_NAME" --generate-notes dist/*
