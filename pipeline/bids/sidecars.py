"""JSON sidecars, and BIDS's inheritance principle."""

import json
import re
from collections import ChainMap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...algorithms.errors import InputError
from ...algorithms.io.text import read_text


def entities_of(path: Path) -> dict[str, str]:
    """The BIDS entities of a file's name, in their order, such as ``{"sub": "01"}``."""
    return dict(re.findall(r"([a-zA-Z0-9]+)-([^_.]+)_", path.name))


def suffix_of(path: Path) -> str:
    """The BIDS suffix of a file's name, such as ``dwi``."""
    return path.name.partition(".")[0].rpartition("_")[2]


def metadata_of(image: Path, root: Path) -> dict[str, Any]:
    """An image's JSON sidecar entries, with those it inherits in the BIDS dataset at ``root``.

    Entries that are null are left out.
    """
    merged = ChainMap(*map(read_sidecar, reversed(inherited(image, ".json", root))))
    return {key: value for key, value in merged.items() if value is not None}


def sidecar_beside(image: Path) -> dict[str, Any]:
    """The non-null entries of the JSON sidecar beside an image, or none if it has no sidecar."""
    path = image.with_name(image.name.removesuffix(".gz")).with_suffix(".json")
    found = read_sidecar(path) if path.exists() else {}
    return {key: value for key, value in found.items() if value is not None}


def texts(metadata: Mapping[str, Any], key: str) -> list[str]:
    """A sidecar entry as a list of strings, since BIDS allows one string or a list of them."""
    value = metadata.get(key, [])
    return [str(item) for item in (value if isinstance(value, list) else [value])]


def images_in(folder: Path, suffix: str) -> list[Path]:
    """A folder's NIfTI magnitude images with a BIDS ``suffix``, such as ``dwi``, in run order."""
    found = (path for end in (".nii", ".nii.gz") for path in folder.glob(f"sub-*_{suffix}{end}"))
    return sorted(
        (path for path in found if entities_of(path).get("part", "mag") == "mag"),
        key=lambda path: (entities_of(path).get("run", "").zfill(12), path.name),
    )


def inherited(image: Path, extension: str, root: Path) -> list[Path]:
    """The files with ``extension`` that apply to an image by BIDS's inheritance principle.

    They are sought from the dataset's ``root`` down, and the most specific comes last.
    """
    entities = entities_of(image).items()
    suffix = suffix_of(image)
    found = []
    for folder in reversed(image.relative_to(root).parents):
        names = [
            *(root / folder).glob(f"{suffix}{extension}"),
            *(root / folder).glob(f"[!.]*_{suffix}{extension}"),
        ]
        applicable = [path for path in names if entities_of(path).items() <= entities]
        found += sorted(applicable, key=lambda path: (len(entities_of(path)), path))
    return found


def read_sidecar(path: Path) -> dict[str, Any]:
    """A file's JSON object, with None for NaN and infinity. Raises `InputError` if it has none."""
    text = read_text(path)
    try:
        content = json.loads(text, parse_constant=lambda _: None)
    except (ValueError, RecursionError) as error:
        raise InputError(
            path, f"it is not valid JSON ({error})", "Correct it in a text editor"
        ) from None
    if not isinstance(content, dict):
        raise InputError(path, "it holds no JSON object", 'Write it as {"Key": value, ...}')
    return content
