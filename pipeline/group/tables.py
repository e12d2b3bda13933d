"""Reading the tables that the participant level wrote for a scan."""

import io
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from ...algorithms.dwi.measures import MEASURES
from ...algorithms.errors import InputError
from ...algorithms.io.tables import read_tsv
from ...algorithms.io.text import read_text
from ...algorithms.tracts.bundles import ATLAS_ALONE, OWN_STREAMLINES
from ...algorithms.tracts.measures import ACQUIRED, LESION_SHARE, MEASURED_IN, STANDARD_ERRORS
from .measures import MEASURE_COLUMNS, TRACT, Kind

_NUMBERS = ("streamlines", *MEASURE_COLUMNS, *STANDARD_ERRORS, LESION_SHARE)
_AS_WRITTEN = {"sep": "\t", "keep_default_na": False, "na_values": ["n/a", ""]}
#: What we write, without the words that pandas would take in a sense of its own.
_CELL = re.compile(r"(?!(?i:nan?|null|true|false|-?inf(inity)?)$)-?\w[\w./:+-]*", re.ASCII)
_AGAIN = "Run the participant level again"


def read_measures(path: Path, kind: Kind = Kind.TRACT) -> pd.DataFrame:
    """Read a scan's tract or region table, and raise `InputError` if it is damaged.

    It keeps the name, the hemisphere, ``measured_in`` and any known numeric columns.
    """
    keys = [kind.value, "hemisphere"]
    table = _read(path, keys, [MEASURED_IN], _NUMBERS)
    if table.duplicated(keys).any():
        raise InputError(path, f"it lists a {kind} twice", _AGAIN)
    unnamed = OWN_STREAMLINES if kind is Kind.TRACT else ATLAS_ALONE
    definitions = table.pop(MEASURED_IN).astype(object).fillna(unnamed)
    return table.assign(**{MEASURED_IN: definitions})


def read_metrics(path: Path) -> pd.DataFrame:
    """Read a scan's table of voxelwise agreement with its reference.

    The PSNR of equal images is infinite.
    """
    table = _read(path, ["metric", "value", f"value{ACQUIRED}"], [], [])
    return table[["metric"]].join(table.iloc[:, 1:].apply(pd.to_numeric, errors="coerce"))


def read_profile_table(path: Path) -> pd.DataFrame:
    """Read a scan's table of along-tract profiles, with a row for each tract and node."""
    types = dict.fromkeys(TRACT, str) | dict.fromkeys(MEASURES, float) | {"node": int}
    with suppress(ValueError, OSError):
        table = pd.read_csv(path, dtype=types, **_AS_WRITTEN)
        if {*TRACT, "node"} <= set(table):
            return table
    raise InputError(path, "it is damaged", _AGAIN)


def read_profiles(path: Path) -> dict[tuple[str, str, str], np.ndarray]:
    """Read a scan's along-tract profiles, each (nodes,), by measure, tract and hemisphere."""
    table = read_profile_table(path)
    measures = [name for name in MEASURES if name in table]
    values, nodes = table[measures].to_numpy(np.float32), table["node"].to_numpy()
    rows = table.fillna({"hemisphere": ""}).groupby(TRACT, sort=False).indices
    return {
        (measure, tract, side): values[own[nodes[own].argsort()], column]
        for column, measure in enumerate(measures)
        for (tract, side), own in rows.items()
    }


def read_matrix(path: Path) -> pd.DataFrame:
    """Read a connectome (regions, regions) from a TSV file, with the regions' names as columns."""
    with suppress(ValueError, OSError):
        matrix = pd.read_csv(path, index_col=0, **_AS_WRITTEN).astype(float)
        if matrix.shape[0] == matrix.shape[1]:
            return matrix
    raise InputError(path, "it is no square matrix", _AGAIN)


def _read(
    path: Path, texts: Sequence[str], optional: Sequence[str], numbers: Collection[str]
) -> pd.DataFrame:
    """Read the named columns of a TSV table, even one that a spreadsheet has saved.

    ``texts`` are required text columns, and ``optional`` ones are NaN if they are absent. Those in
    ``numbers`` are read as floats, if they are present.
    """
    with suppress(ValueError):
        if _is_as_written(text := read_text(path), texts):
            types = dict.fromkeys([*texts, *optional], object) | dict.fromkeys(numbers, float)
            table = pd.read_csv(io.StringIO(text), dtype=types, **_AS_WRITTEN)
            return table.reindex(columns=[*texts, *optional, *filter(table.__contains__, numbers)])
    # A spreadsheet has saved it, or it is damaged. This slower reader knows how, or says where.
    cells = read_tsv(path, texts[0])
    columns = {name: cells.texts(name) for name in (*texts, *filter(cells.has, optional))}
    values = {name: cells.numbers(name) for name in numbers if name in cells.cells}
    return (
        pd.DataFrame(columns, dtype=object).reindex(columns=[*texts, *optional]).assign(**values)
    )


def _is_as_written(text: str, needed: Sequence[str]) -> bool:
    header, *rows = (line.split("\t") for line in text.removesuffix("\n").split("\n"))
    whole = {len(row) for row in rows} == {len(set(header))} and set(needed) <= set(header)
    return whole and all(_CELL.fullmatch(cell) for row in (header, *rows) for cell in row)
