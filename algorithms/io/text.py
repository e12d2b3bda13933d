"""Reading text as people, Windows and spreadsheets save it."""

import codecs
import re
from pathlib import Path

from ..errors import InputError

#: No table or sidecar comes near this size. Chosen by hand.
MAX_TEXT_BYTES = 64 * 2**20

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path) -> None:
    """Refuse a path that is not a file, and tell a missing one from an unfetched one."""
    if path.is_symlink() and not path.exists():
        raise InputError(
            path, "the link leads nowhere", "Fetch its content (datalad get, or git annex get)"
        )
    if not path.is_file():
        raise InputError(path, "there is no such file", "Check the name, or add the file")


def read_text(path: Path) -> str:
    """The content of a Unicode file, with or without a byte-order mark, or of Excel's own."""
    require_file(path)
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(path, "the file is larger than 64 MiB", "Check that it is the right file")
    try:
        content = path.read_bytes()
        return _decoded(content)
    except OSError as error:
        raise InputError(path, f"{error.strerror}", "Check its permissions") from None
    except UnicodeDecodeError:
        raise InputError(path, "the file is not Unicode text", "Save it as UTF-8") from None


def _decoded(content: bytes) -> str:
    try:
        return content.decode(_encoding(content))
    except UnicodeDecodeError:
        # Control characters mean a binary file, such as a workbook.
        if re.search(rb"[\x00-\x08]", content):
            raise
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252")


def _encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    if b"\0" in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8-sig"
