"""The Boutiques descriptor, generated from the parser: ``make boutiques.json``."""

import argparse
import json
from importlib.metadata import version
from typing import Any

from .flags import build_parser

_FILES = ("FILE", "PATH", "BIDS_DIR", "DERIVATIVES_DIR")


def descriptor() -> dict[str, Any]:
    """The content of boutiques.json."""
    parser, release = build_parser(), version("ulfdmri")
    inputs = [
        _input(action) for action in parser._actions if action.dest not in ("help", "version")
    ]
    return {
        "name": "ulfdmri",
        "tool-version": release,
        "schema-version": "0.5",
        "description": parser.description,
        "command-line": " ".join(["ulfdmri", *(item["value-key"] for item in inputs)]),
        "container-image": {"type": "docker", "image": f"ulfdmri:{release}", "entrypoint": True},
        "inputs": inputs,
        "output-files": [
            {"id": "derivatives", "name": "Derivatives", "path-template": "[OUTPUT_DIR]"}
        ],
        "tags": {"application-type": "bids", "domain": "neuroinformatics"},
    }


def _input(action: argparse.Action) -> dict[str, Any]:
    item: dict[str, Any] = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": (action.help or "") % vars(action),
        "type": _type(action),
        "value-key": f"[{action.dest.upper()}]",
        "optional": bool(action.option_strings),
    }
    if action.option_strings:
        item["command-line-flag"] = next(
            flag for flag in action.option_strings if flag[:2] == "--"
        )
    if action.nargs in ("+", "*", 2):
        item["list"] = True
    if action.choices:
        item["value-choices"] = list(action.choices)
    return item


def _type(action: argparse.Action) -> str:
    if action.nargs == 0:
        return "Flag"
    if action.metavar in _FILES:
        return "File"
    return "Number" if action.type is float or action.metavar in ("N", "MM") else "String"


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2, ensure_ascii=False))
