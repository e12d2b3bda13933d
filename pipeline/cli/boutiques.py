"""The Boutiques descriptor, generated from the parser: ``make boutiques.json``."""

import argparse
import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .flags import absolute_path, build_parser

#: bosh runs the command in a login shell, which resets the image's PATH and reads the user's
#: profile. Outside an image the folder is absent, and the command is found as usual.
_COMMAND = 'PATH="/opt/ulfdmri/isolated:$PATH" ulfdmri'


def descriptor() -> dict[str, Any]:
    """The Boutiques descriptor of ``ulfdmri``, built from its parser, as in boutiques.json."""
    parser = build_parser()
    release = version("ulfdmri")
    inputs = [
        _input(action) for action in parser._actions if action.dest not in ("help", "version")
    ]
    return {
        "name": "ulfdmri",
        "tool-version": release,
        "schema-version": "0.5",
        "description": parser.description,
        "command-line": " ".join([_COMMAND, *(item["value-key"] for item in inputs)]),
        "container-image": {"type": "docker", "image": f"ulfdmri:{release}", "entrypoint": True},
        "inputs": inputs,
        "output-files": [
            {"id": "derivatives", "name": "Derivatives", "path-template": "[OUTPUT_DIR]"},
            _maker_of("output_dir"),
            _maker_of("work_dir"),
        ],
        "tags": {"application-type": "bids", "domain": "neuroinformatics"},
    }


def _maker_of(folder: str) -> dict[str, Any]:
    """A Boutiques output entry for a marker file, which makes bosh create a folder.

    ``folder`` is the id of that folder's input, such as ``work_dir``. bosh mounts only paths that
    exist, and makes a folder only to write a file into it.
    """
    paths = [f"[{name.upper()}]/.boutiques-{folder}" for name in (folder, "output_dir")]
    return {
        "id": f"{folder}_marker",
        "name": f"Marker that makes the {folder.replace('_', ' ')} before it is mounted",
        "conditional-path-template": [{f'{folder} != ""': paths[0]}, {"default": paths[1]}],
        "file-template": ["This file may be deleted."],
        "optional": True,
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
    if action.nargs in ("+", "*"):
        item["list"] = True
    elif isinstance(action.nargs, int) and action.nargs > 1:
        item |= {"list": True, "min-list-entries": action.nargs, "max-list-entries": action.nargs}
    if action.choices:
        item["value-choices"] = list(action.choices)
    return item


def _type(action: argparse.Action) -> str:
    if action.nargs == 0:
        return "Flag"
    # bosh mounts the inputs of this type, and no others.
    if action.type in (Path, absolute_path):
        return "File"
    return "Number" if action.type is float or action.metavar in ("N", "MM") else "String"


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2, ensure_ascii=False))
