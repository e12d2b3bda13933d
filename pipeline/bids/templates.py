"""TemplateFlow files that are already on this machine. Nothing is ever downloaded."""

import os
from functools import cache
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from ...algorithms.errors import InputError
from ...algorithms.registration.spaces import shares_atlas_space
from ...workflows.settings import OutputSpace

#: The resolution indices to try when none is asked for. Index 2 is 2 mm in the MNI templates.
_USUAL_RESOLUTIONS = (2, 1, None)


def find_template_file(label: str, /, **entities: Any) -> Path:
    """The fetched image of a template with these TemplateFlow entities."""
    if found := _fetched(label, **entities):
        return found
    options = " ".join(
        f"--{key} {'null' if value is None else value}" for key, value in entities.items()
    )
    raise InputError(
        _home(),
        f"the template {label} has no fetched file with {options}",
        f"With a network, run `templateflow get {label} {options}`, "
        "or point TEMPLATEFLOW_HOME to a folder that has it",
    )


def find_output_space(specification: str) -> OutputSpace:
    """The files for ``TEMPLATE[:cohort-N][:res-N]``."""
    label, *modifiers = specification.split(":")
    given = dict(modifier.split("-") for modifier in modifiers)
    cohort = given.get("cohort")
    entities: dict[str, Any] = {"cohort": cohort} if cohort else {}
    anatomy = {"suffix": "T1w", "desc": None}
    tried = [int(given["res"])] if "res" in given else _USUAL_RESOLUTIONS
    there = (index for index in tried if _fetched(label, resolution=index, **anatomy, **entities))
    entities["resolution"] = next(there, tried[0])
    mask = {"suffix": "mask", "desc": "brain", **entities}
    return OutputSpace(
        label=label + (f"+{cohort}" if cohort else ""),
        resolution=given.get("res"),
        image=find_template_file(label, **anatomy, **entities),
        mask=None if shares_atlas_space(label) else find_template_file(label, **mask),
    )


def _fetched(label: str, /, **entities: Any) -> Path | None:
    # Importing TemplateFlow fills an empty home with thousands of placeholders.
    if not (_home() / f"tpl-{label}").is_dir():
        return None
    files = _client(_home()).ls(label, extension=[".nii", ".nii.gz"], **entities)
    return next((path for path in sorted(files) if path.is_file() and path.stat().st_size), None)


@cache
def _client(home: Path) -> Any:
    from templateflow import TemplateFlowClient

    return TemplateFlowClient(home, autoupdate=False)


def _home() -> Path:
    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_path("templateflow")).absolute()
