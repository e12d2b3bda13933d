"""JSON sidecars, and BIDS's inheritance principle."""

import json
import re
from pathlib import Path
from typing import Any

from ...algorithms.errors import InputError
from ...algorithms.io.text import read_text


def entities_of(path: Path) -> dict[str, str]:
    """The key-value pairs of a file's name, in their order."""
    return dict(re.findall(r"([a-zA-Z0-9]+)-([^_.]+)_", path.name))


def inherited(image: Path, extension: str, root: Path) -> list[Path]:
    """The ``dwi`` files with an extension that apply to an image, the most specific last."""
    entities, found = entities_of(image).items(), []
    for folder in reversed(image.relative_to(root).parents):
        names = [
            *(root / folder).glob(f"dwi{extension}"),
            *(root / folder).glob(f"[!.]*_dwi{extension}"),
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
