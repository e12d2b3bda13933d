"""Tables: written as BIDS has them, and read as spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, listed, warn
from .numerals import decimal_marks, values_by_decimal_mark
from .text import read_text

MISSING = "n/a"
_WORDS_FOR_MISSING = {"na", "nan", "null"}
_BLANKS = {"", MISSING, "#n/a", *_WORDS_FOR_MISSING}
_NO_NUMBER = {"-", "–", "—", ".", "none"}
_DELIMITERS = "\t;,|"
#: A title or notes may stand above the header, on up to this many lines. Chosen by hand.
_PREAMBLE = 20


@dataclass(frozen=True)
class Table:
    """A table read from the text file ``path``, with its cells still as trimmed text.

    ``cells`` holds them by column name, and ``lines`` is the line of the file on which each row
    starts. ``paths`` gives each row's file, if several tables were stacked.
    """

    path: Path
    cells: dict[str, list[str]]
    lines: list[int]
    paths: Sequence[Path] = ()

    @classmethod
    def stacked(cls, tables: Sequence["Table"]) -> "Table":
        """Several tables as one, in order. A column that some lack is empty in their rows."""
        names = {folded(name): name for table in tables for name in table.cells}.values()
        cells = {
            name: [
                cell
                for t in tables
                for cell in (t.cells[t.name(name)] if t.has(name) else [""] * len(t.lines))
            ]
            for name in names
        }
        lines = [line for table in tables for line in table.lines]
        return cls(tables[0].path, cells, lines, [t.path for t in tables for _ in t.lines])

    def with_column(self, name: str, text: str) -> "Table":
        """A copy of the table in which the column ``name`` has the same text in every row."""
        return replace(self, cells=self.cells | {name: [text] * len(self.lines)})

    def path_of(self, row: int) -> Path:
        """The file that a row is from."""
        return self.paths[row] if self.paths else self.path

    def place(self, row: int) -> str:
        """A row's place in its file, in words, such as ``line 3 of participants.tsv``."""
        return f"line {self.lines[row]} of {self.path_of(row).name}"

    def has(self, column: str) -> bool:
        """Whether the table has a column of this name. Case is ignored, and spaces match ``_``."""
        return folded(column) in map(folded, self.cells)

    def name(self, wanted: str) -> str:
        """The file's own spelling of the column name ``wanted``.

        Case is ignored, and spaces match underscores. Raises `InputError` if no column matches.
        """
        if wanted in self.cells:
            return wanted
        for name in self.cells:
            if folded(name) == folded(wanted):
                return name
        raise _no_column(self.path, wanted, list(self.cells))

    def texts(self, column: str) -> list[str | None]:
        """A column's cells as text, with None for missing values."""
        return [None if c.lower() in _BLANKS else c for c in self.cells[self.name(column)]]

    def labels(self, column: str) -> list[str | None]:
        """A column's cells as categories, with None for missing values.

        Raises `InputError` for one that is spelled in two ways, which would count as two.
        """
        texts = self.texts(column)
        spellings: dict[str, str] = {}
        for row, text in enumerate(texts):
            if text and (first := spellings.setdefault(folded(text), text)) != text:
                cause = (
                    f"line {self.lines[row]} has {text!r} under {column}, and an earlier one "
                    f"{first!r}"
                )
                raise InputError(self.path_of(row), cause, "Spell each label in one way")
        cells = self.cells[self.name(column)]
        if words := sorted({cell for cell in cells if cell.lower() in _WORDS_FOR_MISSING}):
            warn(
                f"{self.path.name}: under {column}, {listed(words)} was read as missing. If it is "
                "a name, choose another."
            )
        return texts

    def is_numeric(self, column: str) -> bool:
        """Whether at least half of a column's non-missing cells are numbers."""
        present = [text for text in self.texts(column) if text and text.lower() not in _NO_NUMBER]
        return bool(present) and 2 * sum(
            bool(values_by_decimal_mark(self._plain(t, column))) for t in present
        ) >= len(present)

    def numbers(self, column: str) -> np.ndarray:
        """A column as floats, with NaN for missing values."""
        texts = self.texts(column)
        numbers = np.full(len(texts), np.nan)
        capped = []
        for row, text in enumerate(texts):
            if text and self._plain(text, column) != text:
                capped.append(f"{text} on {self.place(row)}")
            if text and text.lower() not in _NO_NUMBER:
                numbers[row] = self._number(self._plain(text, column), column, row)
        if capped:
            warn(f"Under {column}, these were read without their plus sign: {listed(capped)}.")
        return numbers

    @staticmethod
    def _plain(text: str, column: str) -> str:
        """A cell's text without the plus sign of a capped age, which BIDS allows, as in 89+."""
        return (
            text[:-1].strip()
            if text.endswith("+") and text[0].isdigit() and is_age(column)
            else text
        )

    def _number(self, text: str, column: str, row: int) -> float:
        options = values_by_decimal_mark(text)
        place = f"line {self.lines[row]} has {text!r} under {column}"
        if not options:
            raise InputError(
                self.path_of(row), f"{place}, which is no number", "Correct it, or write n/a"
            )
        if len(set(options.values())) == 1:
            return next(iter(options.values()))
        marks = self._marks[self.name(column)] or set().union(*self._marks.values())
        if len(marks) == 1:
            return options[next(iter(marks))]
        if not marks and "." in text:
            return options["."]
        raise InputError(
            self.path_of(row),
            f"{place}, which may be {options['.']:g} or {options[',']:g}",
            "Write numbers with a decimal point and no thousands separator",
        )

    @cached_property
    def _marks(self) -> dict[str, set[str]]:
        return {name: decimal_marks(cells) for name, cells in self.cells.items()}


def folded(name: str) -> str:
    """A name for comparing: case-folded, with an underscore for each inner run of spaces."""
    return "_".join(name.casefold().split())


def is_age(column: str) -> bool:
    """Whether a column's name has the word age, as in ``age_months`` or ``AgeAtScan``."""
    return "age" in re.split(r"[\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", column).lower())


def read_tsv(path: Path, key: str) -> Table:
    """Read a table whose cells are parted by tabs, semicolons, commas or bars.

    The header is the first row that names the column ``key``, which also shows the delimiter.
    Empty rows and columns are dropped.
    """
    text = unicodedata.normalize("NFC", read_text(path))
    if not text.strip():
        raise InputError(path, "the file is empty", "Save the table again")
    try:
        (_, header), *rows = _from_header(path, text, key)
    except csv.Error as error:
        raise InputError(path, f"it is no table ({error})", "Check its quotation marks") from None
    if twice := [name for name, count in Counter(filter(None, header)).items() if count > 1]:
        raise InputError(path, f"it has two columns named {twice[0]}", "Rename one")
    if not rows:
        raise InputError(path, "it has no row below its header", "Check that it is the right file")
    for line, row in rows:
        row += [""] * (len(header) - len(row))
        unnamed = [cell for index, cell in enumerate(row) if not any(header[index : index + 1])]
        if stray := next(filter(None, unnamed), None):
            cause = f"line {line} has {stray!r} in a column without a name"
            raise InputError(path, cause, "Name the column, or remove the cell")
        if row == header:
            raise InputError(path, f"line {line} repeats the header", "Remove it")
    cells = {name: [row[index] for _, row in rows] for index, name in enumerate(header) if name}
    return Table(path, cells, [line for line, _ in rows])


def _from_header(path: Path, text: str, key: str) -> list[tuple[int, list[str]]]:
    widest: list[str] = []
    for delimiter in _DELIMITERS:
        for index, (_, row) in enumerate(islice(_rows(text, delimiter), _PREAMBLE)):
            if folded(key) in map(folded, row):
                return list(_rows(text, delimiter, strict=True))[index:]
            widest = max(widest, list(filter(None, row)), key=len)
    raise _no_column(path, key, widest)


def _rows(text: str, delimiter: str, strict: bool = False) -> Iterator[tuple[int, list[str]]]:
    stream = io.StringIO(text, newline=None)
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    for row in reader:
        cells = [cell.replace("\u200b", "").replace("\ufeff", "").strip() for cell in row]
        if any(cells):
            yield line, cells
        line = reader.line_num + 1


def _no_column(path: Path, wanted: str, names: Sequence[str]) -> InputError:
    found = ", ".join(name[:40] for name in names[:30]) or "none"
    return InputError(path, f"it has no column {wanted} (found: {found})", "Add or rename it")


def write_matrix(path: Path, names: Sequence[str], matrix: np.ndarray) -> None:
    """Write a square matrix (R, R) as TSV, with R region names as its header and first column."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(map(_cell, ["region", *names]))
        writer.writerows(
            map(_cell, [name, *row]) for name, row in zip(names, matrix.tolist(), strict=True)
        )


def write_tsv(
    path: Path, rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None = None
) -> None:
    """Write rows as a TSV file, with n/a for None and NaN.

    Each row maps column names to values. ``columns`` are by default the first row's keys.
    """
    if columns is None:
        rows = list(rows)
        columns = list(rows[0])
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)


def _cell(value: Any) -> str:
    if value is None or value != value:
        return MISSING
    if isinstance(value, float | np.floating):
        return f"{value:.8g}"
    return f"'{value}" if _is_formula(str(value)) else str(value)


def _is_formula(text: str) -> bool:
    """Whether a spreadsheet would take a cell's text for a formula, and run it."""
    try:
        float(text)
    except ValueError:
        return len(text) > 1 and text.startswith(("=", "+", "-", "@"))
    return False
