"""Reading sites, groups and covariates: of each person, and of each of their sessions."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ...algorithms.errors import InputError, listed, warn
from ...algorithms.harmonise.design import Design
from ...algorithms.io.missing_codes import missing_codes, wild_values
from ...algorithms.io.tables import Table, folded, read_tsv
from ..bids.sidecars import entities_of
from ..console.status import Refusal, Status

#: What a table may call its column of sessions. A model may name it so even if no table has it.
SESSION = ("session_id", "session", "ses")
_KEYS = ["participant_id", "session label"]


def read_variables(
    table: Table, labels: Sequence[str], covariates: Sequence[str], saved: Design | None = None
) -> pd.DataFrame:
    """Columns of ``labels`` as text, and covariates as numbers where they are numbers.

    A saved design adds its own columns, each of the kind that it was fitted with.
    """
    return _read(table, _kinds([table], labels, covariates, saved))


def checked_numbers(table: Table, column: str, wild_too: bool = False) -> np.ndarray:
    """A column as floats. A code for a missing value is NaN, and is named in a warning."""
    values = table.numbers(column)
    doubtful = missing_codes(values)
    if wild_too:
        doubtful |= wild_values(np.where(doubtful, np.nan, values))
    if doubtful.any():
        cells = [f"{values[row]:g} on {table.place(row)}" for row in np.flatnonzero(doubtful)]
        warn(
            f"Under {column}, these lie far from all other values, as a code for a missing one "
            f"does, and were read as missing: {listed(cells)}. Correct them, or write n/a."
        )
    return np.where(doubtful, np.nan, values)


def scan_variables(
    root: Path,
    scans: Sequence[str],
    labels: Sequence[str],
    covariates: Sequence[str],
    saved: Design | None = None,
) -> pd.DataFrame:
    """The `read_variables` of each scan, by its name. A session's value precedes its person's."""
    keys = pd.DataFrame([_key(scan) for scan in scans], index=scans, columns=_KEYS)
    tables = _tables(root, sorted(set(keys.participant_id)))
    kinds, columns = _kinds(tables, labels, covariates, saved), {}
    for name, numeric in kinds.items():
        if folded(name) in SESSION:
            columns[name] = keys[_KEYS[1]].replace("", None).astype(object)
            continue
        values = pd.Series(np.nan, index=keys.index, dtype=float if numeric else object)
        for table in [each for each in tables if each.has(name)] or tables[:1]:
            own = _by_session(table, _read(table, {name: numeric})[name])
            for wanted in (keys.assign(**{_KEYS[1]: ""}), keys):
                found = own.reindex(pd.MultiIndex.from_frame(wanted)).set_axis(keys.index)
                values = found.where(found.notna(), values)
        columns[name] = values
    return pd.DataFrame(columns, index=keys.index)


def check_model_flags(
    saved: Design, site_column: str | None, keep: Sequence[str], reference: str | None
) -> None:
    """Refuse flags that ask for something else than a saved model does."""
    same_site = folded(site_column or saved.site_column) == folded(saved.site_column)
    if (
        not same_site
        or set(keep) - set(saved.covariates)
        or reference not in (None, saved.reference)
    ):
        raise Refusal(
            Status.BAD_FLAGS,
            f"The model was fitted with the site column {saved.site_column}, the covariates "
            f"{', '.join(saved.covariates) or '(none)'} and the reference site "
            f"{saved.reference or '(none)'}. Leave those flags out, or fit a new model.",
        )


def _key(scan: str) -> tuple[str, str]:
    entities = entities_of(Path(f"{scan}_"))
    return f"sub-{entities['sub']}", entities.get("ses", "")


def _tables(root: Path, subjects: Sequence[str]) -> list[Table]:
    """From the least specific to the most. All subjects' own tables of sessions make one."""
    own = [path for name in subjects if (path := root / name / f"{name}_sessions.tsv").exists()]
    shared = [
        path for name in ("participants", "sessions") if (path := root / f"{name}.tsv").exists()
    ]
    tables = [
        read_tsv(path, "participant_id")
        for path in shared or [root / "participants.tsv"] * (not own)
    ]
    parts = [
        read_tsv(path, "session_id").with_column("participant_id", path.parent.name)
        for path in own
    ]
    return tables + [Table.stacked(parts)] if parts else tables


def _kinds(
    tables: Sequence[Table], labels: Sequence[str], covariates: Sequence[str], saved: Design | None
) -> dict[str, bool]:
    """Whether each column is numeric, the labels first."""
    numeric = {
        name: any(t.has(name) and t.is_numeric(name) for t in tables) for name in covariates
    }
    if saved:
        numeric |= {name: not levels for name, levels in saved.covariates.items()}
    return dict.fromkeys(labels, False) | {
        name: kind for name, kind in numeric.items() if name not in labels
    }


def _read(table: Table, kinds: dict[str, bool]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name: checked_numbers(table, name, wild_too=True)
            if numeric
            else pd.Series(table.labels(name), dtype=object)
            for name, numeric in kinds.items()
        }
    )


def _by_session(table: Table, values: pd.Series) -> pd.Series:
    """Indexed by the subject and the session's label, which is empty for all of a person's."""
    column = next(filter(table.has, SESSION), None)
    rows = pd.DataFrame(
        {
            _KEYS[0]: [
                name and f"sub-{name.removeprefix('sub-')}" for name in table.texts(_KEYS[0])
            ],
            _KEYS[1]: [(name or "").removeprefix("ses-") for name in table.texts(column)]
            if column
            else "",
            "value": values,
        }
    )
    rows = rows.dropna(subset=_KEYS[0]).drop_duplicates()
    if len(twice := rows[rows.duplicated(_KEYS)]):
        row = twice.index[0]
        cause = (
            f"{twice.participant_id[row]} has rows that disagree, one on line {table.lines[row]}"
        )
        remedy = "Give each subject one row, or one for each session under a column session_id"
        raise InputError(table.path_of(row), cause, remedy)
    return rows.set_index(_KEYS).value
