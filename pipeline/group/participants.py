"""Reading sites, groups and covariates: of each person, and of each of their sessions."""

from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

import numpy as np
import pandas as pd

from ...algorithms.errors import listed, warn
from ...algorithms.harmonise.design import Design
from ...algorithms.io.missing_codes import like_codes, plain_codes, wild_values
from ...algorithms.io.tables import Table, folded, is_age, read_tsv
from ..bids.people import KEYS, SESSION, of_scans, scan_keys, tables_of_people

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
    """Read participants' variables from a table, with a row for each of its rows.

    The columns named in ``labels`` are read as text, and ``covariates`` as numbers if they hold
    numbers. A ``saved`` design adds its own columns, each of the type that it was fitted with.
    ``codes`` are the numbers that mean "missing". Without any, only obvious codes such as 999 do.
    """
    kinds = _kinds([table], labels, covariates, saved)
    return pd.DataFrame({name: _read(table, name, kind, codes) for name, kind in kinds.items()})


def without_codes(table: Table, column: str, values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """A column's ``values`` (N,) with NaN in place of missing-value codes, such as 999.

    ``codes`` (N,) is the mask of those cells. A warning gives their places in the table.
    """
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
    """Read each scan's variables from the BIDS dataset at ``root``, indexed by the scan's name.

    A value in a table of sessions takes precedence over participants.tsv. The columns in
    ``labels`` are read as text, and ``covariates`` as numbers if they hold numbers. A ``saved``
    design adds its own columns. ``codes`` are the numbers that mean "missing". Columns in
    ``categories`` get no warning of extreme values.
    """
    keys = scan_keys(scans)
    tables = tables_of_people(root, sorted(set(keys.participant_id)))
    tables = tables or [read_tsv(root / "participants.tsv", "participant_id")]
    kinds = _kinds(tables, labels, covariates, saved)
    columns = {}
    for name, numeric in kinds.items():
        if folded(name) in SESSION:
            columns[name] = keys[KEYS[1]].replace("", None).astype(object)
            continue
        values = pd.Series(np.nan, index=keys.index, dtype=float if numeric else object)
        for table in [each for each in tables if each.has(name)] or tables[:1]:
            found = of_scans(table, _read(table, name, numeric, codes, name in categories), keys)
            values = found.where(found.notna(), values)
        columns[name] = values
    return pd.DataFrame(columns, index=keys.index)


def warn_of_coded_categories(people: pd.DataFrame) -> None:
    """Warn of numeric variables that look like categories. The rows are indexed by person."""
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
    """Warn of likely misspellings among the participants' categorical variables.

    These are a site with one subject, and one subject's label that is much like a common one.
    ``people`` is indexed by subject, and ``site`` names its site column.
    """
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


def _kinds(
    tables: Sequence[Table], labels: Sequence[str], covariates: Sequence[str], saved: Design | None
) -> dict[str, bool]:
    """Whether to read each column as numbers, by its name.

    ``labels`` are always text. A covariate is numeric if the ``saved`` design has it so, or else
    if any table does.
    """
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
