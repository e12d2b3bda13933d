"""Reading sites, groups and covariates: of each person, and of each of their sessions."""

from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

import numpy as np
import pandas as pd

from ...algorithms.errors import InputError, listed, warn
from ...algorithms.harmonise.design import Design
from ...algorithms.io.missing_codes import like_codes, plain_codes, wild_values
from ...algorithms.io.tables import Table, folded, is_age, read_tsv
from ...outputs.identity import ScanId

#: What a table may call its column of sessions. A model may name it so even if no table has it.
SESSION = ("session_id", "session", "ses")
_KEYS = ["participant_id", "session label"]
# These values were chosen by hand.
#: Up to this many whole numbers may be the codes of categories.
_MOST_CATEGORIES = 6
#: Two labels that are this similar, by difflib's ratio, may be one.
_SIMILAR = 0.85


def read_variables(
    table: Table,
    labels: Sequence[str],
    covariates: Sequence[str],
    saved: Design | None,
    codes: Sequence[float],
) -> pd.DataFrame:
    """Columns of ``labels`` as text, and covariates as numbers where they are numbers.

    A saved design adds its own columns, each of the kind that it was fitted with. ``codes`` are
    the numbers that mean "missing". Without any, only `plain_codes` do.
    """
    kinds = _kinds([table], labels, covariates, saved)
    return pd.DataFrame({name: _read(table, name, kind, codes) for name, kind in kinds.items()})


def without_codes(table: Table, column: str, values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """A column's values (N,), with NaN and a warning where they are taken for ``codes`` (N,)."""
    if codes.any():
        warn(
            f"Under {column}, these lie far from all other values, as a code for a missing one "
            f"does, and were read as missing: {_cells(table, values, codes)}. Write n/a for them, "
            "or keep them with --missing-codes none."
        )
    return np.where(codes, np.nan, values)


def scan_variables(
    root: Path,
    scans: Sequence[str],
    labels: Sequence[str],
    covariates: Sequence[str],
    saved: Design | None = None,
    codes: Sequence[float] = (),
    categories: Sequence[str] = (),
) -> pd.DataFrame:
    """The `read_variables` of each scan, by its name. A session's value precedes its person's.

    The numbers of ``categories`` are only names, so none of them lies far out.
    """
    parts = [(each.subject, each.session.removeprefix("ses-")) for each in map(ScanId.of, scans)]
    keys = pd.DataFrame(parts, index=scans, columns=_KEYS)
    tables = _tables(root, sorted(set(keys.participant_id)))
    kinds, columns = _kinds(tables, labels, covariates, saved), {}
    for name, numeric in kinds.items():
        if folded(name) in SESSION:
            columns[name] = keys[_KEYS[1]].replace("", None).astype(object)
            continue
        values = pd.Series(np.nan, index=keys.index, dtype=float if numeric else object)
        for table in [each for each in tables if each.has(name)] or tables[:1]:
            own = _by_session(table, _read(table, name, numeric, codes, name in categories))
            for wanted in (keys.assign(**{_KEYS[1]: ""}), keys):
                found = own.reindex(pd.MultiIndex.from_frame(wanted)).set_axis(keys.index)
                values = found.where(found.notna(), values)
        columns[name] = values
    return pd.DataFrame(columns, index=keys.index)


def warn_of_coded_categories(people: pd.DataFrame) -> None:
    """Name the numeric variables that look like categories. The rows are indexed by person."""
    for name, column in people.select_dtypes("number").items():
        values = np.unique(column.dropna())
        kinds = column.groupby(level=0).nunique()
        few = 2 < len(values) <= min(_MOST_CATEGORIES, kinds.sum() / 2)
        if few and kinds.max() == 1 and not (values % 1).any() and not is_age(name):
            warn(
                f"{name} has only the values {listed([f'{each:.0f}' for each in values])}, and "
                "gets one slope. If they are categories, give them names in the table, or write "
                f"C({name}) in the group level's --model."
            )


def warn_of_lone_labels(people: pd.DataFrame, site: str | None) -> None:
    """Name a site of one subject, and any other label of one that is much like a second."""
    for name, column in people.select_dtypes(exclude="number").items():
        members = column.dropna().index.groupby(column.dropna())
        common = [label for label, own in members.items() if own.nunique() > 1]
        for label in sorted(members.keys() - set(common)) if common else ():
            like = get_close_matches(label, common, 1, _SIMILAR)
            if like or name == site:
                hint = f" It is much like {like[0]!r}." if like else ""
                warn(
                    f"Only {members[label][0]} has the {name} {label!r}, which counts as a {name} "
                    f"of its own.{hint} Check its spelling."
                )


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


def _read(
    table: Table, column: str, numeric: bool, codes: Sequence[float], category: bool = False
) -> pd.Series:
    if not numeric:
        labels = pd.Series(table.labels(column), dtype=object)
        return labels.mask(np.isin(pd.to_numeric(labels, errors="coerce"), codes), None)
    values = table.numbers(column)
    if codes:
        values[np.isin(values, codes)] = np.nan
    else:
        values = without_codes(table, column, values, plain_codes(values))
    if not category and (odd := wild_values(values) | (like_codes(values) & (not codes))).any():
        warn(
            f"Under {column}, these lie far from all other values, and were kept: "
            f"{_cells(table, values, odd)}. They may decide the effect of {column}, so check "
            "them. If one stands for a missing value, name it in --missing-codes."
        )
    return pd.Series(values)


def _cells(table: Table, values: np.ndarray, chosen: np.ndarray) -> str:
    return listed([f"{values[row]:.10g} on {table.place(row)}" for row in np.flatnonzero(chosen)])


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
