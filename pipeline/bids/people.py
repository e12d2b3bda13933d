"""The dataset's tables of people and of their sessions, and each scan's age in them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...algorithms.errors import InputError
from ...algorithms.io.numerals import values_by_decimal_mark
from ...algorithms.io.tables import Table, folded, read_tsv
from ...outputs.identity import ScanId
from .sidecars import read_sidecar

#: What a table may call its column of sessions. A model may name it so even if no table has it.
SESSION = ("session_id", "session", "ses")
KEYS = ["participant_id", "session label"]
_YEARS = {"year": 1.0, "month": 1 / 12, "week": 7 / 365.25, "day": 1 / 365.25}
#: The finest first, since a table may have whole years beside them.
_AGE_COLUMNS = {f"age_{unit}s": unit for unit in reversed(_YEARS)} | {"age": "year"}
_UNIT = re.compile(
    r"(?i)(?:age )?(?:in )?\(?(y|yr|year|m|mo|month|w|wk|week|d|day)s?\)?(?: old| since birth)?"
)
#: In years. Anything else is a code for a missing value.
_LIVING = (0, 125)


def ages(root: Path, scans: Sequence[str]) -> dict[str, float]:
    """Each scan's age in years, by the scan's name, from the dataset's tables of people.

    A session's age overrides the participant's, and a scan without an age is left out. Raises
    `InputError` if a table cannot be read, or an age's unit is unknown.
    """
    keys = scan_keys(scans)
    found: dict[str, float] = {}
    for table in tables_of_people(root, sorted(set(keys.participant_id))):
        for column in reversed([name for name in _AGE_COLUMNS if table.has(name)]):
            paths = [table.path_of(row) for row in range(len(table.lines))]
            units = {path: _unit(root, path, column) for path in dict.fromkeys(paths)}
            # One person's "unknown" must not cost the others their ages.
            cells = [(text or "").rstrip("+ ") for text in table.texts(column)]
            cells = [text if values_by_decimal_mark(text) else "" for text in cells]
            numbers = replace(table, cells=table.cells | {table.name(column): cells}).numbers(
                column
            )
            years = pd.Series(numbers * np.array([units[path] for path in paths]))
            found |= of_scans(table, years.where(years.between(*_LIVING)), keys).dropna().to_dict()
    return found


def scan_keys(scans: Sequence[str]) -> pd.DataFrame:
    """A table of each scan's ``participant_id`` and ``session label``, indexed by scan name.

    The subject keeps its ``sub-`` prefix, and the session loses its ``ses-``.
    """
    parts = [(each.subject, each.session.removeprefix("ses-")) for each in map(ScanId.of, scans)]
    return pd.DataFrame(parts, index=scans, columns=KEYS)


def tables_of_people(root: Path, subjects: Sequence[str]) -> list[Table]:
    """Read a dataset's tables of participants and sessions, from least specific to most.

    The subjects' own tables of sessions are stacked into one.
    """
    own = [path for name in subjects if (path := root / name / f"{name}_sessions.tsv").exists()]
    shared = [
        path for name in ("participants", "sessions") if (path := root / f"{name}.tsv").exists()
    ]
    tables = [read_tsv(path, "participant_id") for path in shared]
    parts = [
        read_tsv(path, "session_id").with_column("participant_id", path.parent.name)
        for path in own
    ]
    return tables + [Table.stacked(parts)] if parts else tables


def of_scans(table: Table, values: pd.Series, keys: pd.DataFrame) -> pd.Series:
    """Look up each scan's value in a table of people: its session's, or else its participant's.

    ``values`` has one entry per row of ``table``. ``keys`` has each scan's subject and session
    label, and its index of scan names is also the result's.
    """
    own = _by_session(table, values)
    person, session = (
        own.reindex(pd.MultiIndex.from_frame(wanted)).set_axis(keys.index)
        for wanted in (keys.assign(**{KEYS[1]: ""}), keys)
    )
    return session.where(session.notna(), person)


def unit_of(root: Path, tables: Sequence[Table], column: str) -> str | None:
    """A column's unit in the first table that has the column, or None if none is stated.

    An age's unit is one word, such as ``years``.
    """
    path = next(table.path for table in tables if table.has(column))
    if folded(column) not in _AGE_COLUMNS:
        return _stated_unit(root, path, folded(column))[0] or None
    years = _unit(root, path, folded(column))
    return next(f"{unit}s" for unit in _YEARS if _YEARS[unit] == years)


def _stated_unit(root: Path, table: Path, column: str) -> tuple[str, Path]:
    """A table column's ``Units`` from the JSON sidecars, and the sidecar that states them.

    The table's own sidecar comes first, and participants.json last. If none states a unit, returns
    an empty string and the table's path.
    """
    shared = (root / f"{name}.json" for name in (table.stem.rpartition("_")[2], "participants"))
    for path in (table.with_suffix(".json"), *shared):
        entries = read_sidecar(path) if path.exists() else {}
        entry = {folded(name): each for name, each in entries.items()}.get(column)
        if isinstance(entry, dict) and (text := str(entry.get("Units") or "").strip()):
            return text, path
    return "", table


def _unit(root: Path, table: Path, column: str) -> float:
    """The length in years of an age column's unit, from its sidecar or else the column's name."""
    text, path = _stated_unit(root, table, column)
    if not text:
        return _YEARS[_AGE_COLUMNS[column]]
    if not (word := _UNIT.fullmatch(text)):
        cause = f"the Units of {column} are {text!r}"
        raise InputError(path, cause, "Give years, months, weeks or days since birth")
    return next(years for unit, years in _YEARS.items() if unit[0] == word[1][0].lower())


def _by_session(table: Table, values: pd.Series) -> pd.Series:
    """Index ``values``, one per row of a table of people, by subject and session label.

    The label is empty for a value that holds in all of a person's sessions. Raises `InputError` if
    two rows of one subject and session disagree.
    """
    column = next(filter(table.has, SESSION), None)
    rows = pd.DataFrame(
        {
            KEYS[0]: [
                name and f"sub-{name.removeprefix('sub-')}" for name in table.texts(KEYS[0])
            ],
            KEYS[1]: [(name or "").removeprefix("ses-") for name in table.texts(column)]
            if column
            else "",
            "value": values,
        }
    )
    rows = rows.dropna(subset=KEYS[0]).drop_duplicates()
    if len(twice := rows[rows.duplicated(KEYS)]):
        row = twice.index[0]
        cause = (
            f"{twice.participant_id[row]} has rows that disagree, one on line {table.lines[row]}"
        )
        remedy = "Give each subject one row, or one for each session under a column session_id"
        raise InputError(table.path_of(row), cause, remedy)
    return rows.set_index(KEYS).value
