"""Reading the tables that the participant level wrote for a scan."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from ...algorithms.dwi.measures import MEASURES
from ...algorithms.errors import InputError
from ...algorithms.io.tables import read_tsv
from ...algorithms.tracts.bundles import OWN_STREAMLINES
from ...algorithms.tracts.measures import ACQUIRED, LESION_SHARE, MEASURED_IN, STANDARD_ERRORS
from .measures import MEASURE_COLUMNS, TRACT, Kind

_NUMBERS = ("streamlines", *MEASURE_COLUMNS, *STANDARD_ERRORS, LESION_SHARE)
_AS_WRITTEN = {"sep": "\t", "keep_default_na": False, "na_values": ["n/a", ""]}
_AGAIN = "Run the participant level again"


def read_measures(path: Path, kind: Kind = Kind.TRACT) -> pd.DataFrame:
    """A scan's tract or region table, with those of the usual columns that it has."""
    keys = [kind.value, "hemisphere"]
    table = _read(path, keys, [MEASURED_IN], _NUMBERS)
    if table.duplicated(keys).any():
        raise InputError(path, f"it lists a {kind} twice", _AGAIN)
    definitions = table.pop(MEASURED_IN).astype(object).fillna(OWN_STREAMLINES)
    return table.assign(**{MEASURED_IN: definitions}) if kind is Kind.TRACT else table


def read_metrics(path: Path) -> pd.DataFrame:
    """A scan's voxelwise agreement with its reference. The PSNR of equal images is infinite."""
    table = _read(path, ["metric", "value", f"value{ACQUIRED}"], [], [])
    return table[["metric"]].join(table.iloc[:, 1:].apply(pd.to_numeric, errors="coerce"))


def read_profiles(path: Path) -> dict[tuple[str, str, str], np.ndarray]:
    """A scan's profiles (nodes,) by measure, tract and hemisphere."""
    try:
        table = pd.read_csv(path, dtype=dict.fromkeys(TRACT, str), **_AS_WRITTEN)
        measures = [name for name in MEASURES if name in table]
        values = table[measures].to_numpy(np.float32)
        nodes = table["node"].to_numpy(int)
        rows = table.fillna({"hemisphere": ""}).groupby(TRACT, sort=False).indices
    except (ValueError, KeyError, OSError):
        raise InputError(path, "it is damaged", _AGAIN) from None
    return {
        (measure, tract, side): values[own[nodes[own].argsort()], column]
        for column, measure in enumerate(measures)
        for (tract, side), own in rows.items()
    }


def read_matrix(path: Path) -> pd.DataFrame:
    """A connectome (R, R), with the regions' names as its columns."""
    with suppress(ValueError, OSError):
        matrix = pd.read_csv(path, index_col=0, **_AS_WRITTEN).astype(float)
        if matrix.shape[0] == matrix.shape[1]:
            return matrix
    raise InputError(path, "it is no square matrix", _AGAIN)


def _read(
    path: Path, texts: Sequence[str], optional: Sequence[str], numbers: Collection[str]
) -> pd.DataFrame:
    """The columns of ``texts`` and ``optional`` texts, and those of ``numbers`` that it has."""
    with suppress(ValueError, OSError):
        types = dict.fromkeys([*texts, *optional], object) | dict.fromkeys(numbers, float)
        table = pd.read_csv(path, dtype=types, **_AS_WRITTEN)
        if _is_untouched(table, texts):
            return table.reindex(columns=[*texts, *optional, *filter(table.__contains__, numbers)])
    # A spreadsheet has saved it, or it is damaged. This slower reader knows how, or says where.
    cells = read_tsv(path, texts[0])
    columns = {name: cells.texts(name) for name in (*texts, *filter(cells.has, optional))}
    values = {name: cells.numbers(name) for name in numbers if name in cells.cells}
    return (
        pd.DataFrame(columns, dtype=object).reindex(columns=[*texts, *optional]).assign(**values)
    )


def _is_untouched(table: pd.DataFrame, texts: Sequence[str]) -> bool:
    """Whether it has plain names, no stray cell, no empty row and no infinite number."""
    if table.empty or set(texts) - set(table) or not isinstance(table.index, pd.RangeIndex):
        return False
    words = [*table, *table[texts[0]].fillna(""), *table[texts[1]].dropna()]
    plain = all(word and word == word.strip() and word.isascii() for word in words)
    finite = not np.isinf(table.select_dtypes(float).to_numpy()).any()
    return plain and finite and all(map(str.isidentifier, table))
