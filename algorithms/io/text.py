"""Reading text as people, Windows and spreadsheets save it."""

import json
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from bs4.dammit import UnicodeDammit

from ..errors import InputError

Stored = TypeVar("Stored")

#: No table or sidecar comes near this size. Chosen by hand.
MAX_TEXT_BYTES = 64 * 2**20


def require_file(path: Path) -> None:
    """Raise `InputError` unless the path is a file. A broken link gets the advice to fetch it."""
    if path.is_symlink() and not path.exists():
        raise InputError(
            path, "the link leads nowhere", "Fetch its content (datalad get, or git annex get)"
        )
    if not path.is_file():
        raise InputError(path, "there is no such file", "Check the name, or add the file")


def read_text(path: Path) -> str:
    """A file's text, from Unicode with or without a byte-order mark, or Excel's encoding."""
    require_file(path)
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(path, "the file is larger than 64 MiB", "Check that it is the right file")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(path, f"{error.strerror}", "Check its permissions") from None
    logging.getLogger("bs4.dammit").setLevel(logging.ERROR)  # It complains of an empty file.
    # These are tried in order. A statistical guess would misread short tables.
    encodings = [json.detect_encoding(content), "cp1252", "latin-1"]
    decoded = UnicodeDammit(content, user_encodings=encodings)
    text = decoded.unicode_markup or ""
    # Control characters mean a binary file, such as a workbook.
    if decoded.original_encoding in encodings[1:] and re.search(r"[\x00-\x08\x80-\x9f]", text):
        raise InputError(path, "the file is not Unicode text", "Save it as UTF-8")
    return text


def read_versioned(
    path: Path, name: str, version: int, build: Callable[[dict], Stored], other: str, remedy: str
) -> Stored:
    """Read a versioned JSON file, and return the object that ``build`` makes of its content.

    Raises `InputError`, with the advice ``remedy``, unless its format is ``name`` and its version
    at most ``version``. ``other`` ends the message "it is damaged, or …" for an unreadable file.
    """
    text = read_text(path)
    try:
        content = json.loads(text)
        if content["format"] == name and content["format_version"] <= version:
            return build(content)
        cause = f"its format is not {name} {version}"
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        cause = f"it is damaged, or {other}"
    raise InputError(path, cause, remedy)
