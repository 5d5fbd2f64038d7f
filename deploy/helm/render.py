"""Lints and renders the chart with Helm's library, where there is no helm command."""

import argparse
import sys
from pathlib import Path
from typing import Any

import helm_python as helm

CHART = Path(__file__).parent / "weir"


def render(values: dict[str, Any], release: str) -> dict[str, str]:
    """Gives each template's text by its file name, or exits with the chart's faults."""
    with helm.Chart.load(CHART) as chart:
        chart.validate_schema(values)
        rendered = chart.render(values, name=release, namespace="weir")
    faults = helm.lint(CHART, values, strict=True, kube_version="v1.33.0")["errors"]
    if faults:
        sys.exit("\n".join(faults))
    return {Path(path).name: text.strip() for path, text in sorted(rendered.items())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("values", type=Path)
    parser.add_argument("--release", default="weir")
    parser.add_argument("--only", help="one template's file name")
    parser.add_argument("--into", help="a file to write, headed by this command")
    arguments = parser.parse_args()
    try:
        values = helm.values_from_yaml(arguments.values.read_text())
        templates = render(values, arguments.release)
    except helm.HelmError as error:
        sys.exit(str(error))
    kept = [
        f"---\n{text}\n"
        for name, text in templates.items()
        if text and name.endswith(".yaml") and arguments.only in (None, name)
    ]
    if arguments.into:
        command = " ".join(["target/tools/bin/python", *sys.argv])
        kept.insert(0, f"# Made from the chart, by:\n#   {command}\n")
        Path(arguments.into).write_text("".join(kept))
    else:
        print("".join(kept), end="")


if __name__ == "__main__":
    main()
