"""Respelling messages in ASCII, for a locale that lacks some of their characters."""

import codecs
import unicodedata

_SPELLINGS = {
    "×": "x",
    "²": "^2",
    "³": "^3",
    "µ": "u",
    "°": " deg",
    "±": "+-",
    "−": "-",
    "η": "eta",
}


def plain_spelling() -> str:
    """Register an encoding error handler that writes "mm^2" for "mm²", and return its name."""
    codecs.register_error("ulfdmri-plain", _respell)
    return "ulfdmri-plain"


def _respell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


def _spelled(character: str) -> str:
    bare = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return (
        _SPELLINGS.get(character) or bare or character.encode("ascii", "backslashreplace").decode()
    )
