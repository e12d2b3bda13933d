"""Numbers as spreadsheets spell them: 1234.5, 1,234.5, 1.234,5 or 1 234,5."""

import math
import re
from collections.abc import Iterable


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}([{other} '][0-9]{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][+-]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '")
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def values_by_decimal_mark(text: str) -> dict[str, float]:
    """The number that a text spells under each decimal mark, ``.`` or ``,``, keyed by the mark.

    ``1,234`` gives both 1234 and 1.234. A text that is no finite number gives an empty dict.
    """
    # A leading apostrophe is how a spreadsheet keeps a number as text.
    text = text.translate(_PLAIN).removeprefix("'")
    values = {
        mark: float(text.translate(_TO_PYTHON[mark]))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks, ``.`` or ``,``, that the numbers among the texts use unambiguously.

    ``0,5`` shows a decimal comma, whereas ``1,234`` can be read either way and shows none.
    """
    return {
        mark
        for options in map(values_by_decimal_mark, texts)
        if len(options) == 1
        for mark in options
    }
