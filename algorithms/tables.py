"""Tab-separated tables, as BIDS has them."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

MISSING = "n/a"


def write_tsv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows under the first row's columns. None and NaN become n/a."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(map(_cell, rows[0]))
        writer.writerows([_cell(row.get(column)) for column in rows[0]] for row in rows)


def _cell(value: Any) -> str:
    if value is None or value != value:
        return MISSING
    if isinstance(value, float | np.floating):
        return f"{value:.8g}"
    return f"'{value}" if _is_formula(str(value)) else str(value)


def _is_formula(text: str) -> bool:
    """Whether a spreadsheet would run the text. A leading apostrophe keeps it as text."""
    try:
        float(text)
    except ValueError:
        return len(text) > 1 and text.startswith(("=", "+", "-", "@"))
    return False
