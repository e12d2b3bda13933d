"""How tables are worded for reading: names in words, one unit for each measure, even decimals.

The files keep their own column names, and diffusivities in mm²/s.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..algorithms.dwi.measures import DIFFUSIVITY_UNITS, MEASURES
from ..algorithms.evaluation.metric_names import METRICS
from ..algorithms.tracts.measures import ACQUIRED, LESION_SHARE, MEASURED_IN

Row = Mapping[str, Any]


class Quantity(NamedTuple):
    """How a measure is shown: times the ``factor``, in the ``unit``, with so many ``decimals``."""

    name: str
    unit: str = ""
    factor: float = 1
    decimals: int = 3

    @property
    def heading(self) -> str:
        """The quantity's name with any unit, such as ``MD (µm²/ms)``."""
        return self.name + f" ({self.unit})" * bool(self.unit)

    def text(self, value: Any) -> str:
        """A stored value as text, in the quantity's unit and with its decimals."""
        if not isinstance(value, int | float) or value != value:
            return cell(value)
        return f"{value * self.factor:.{self.decimals}f}"


def _of_measure(name: str) -> Quantity:
    model, _, parameter = name.rpartition("_")
    words = parameter.upper() + " without free water" * bool(model)
    is_diffusivity = MEASURES[name].units == DIFFUSIVITY_UNITS
    return Quantity(words, "µm²/ms", 1000) if is_diffusivity else Quantity(words)


QUANTITIES = {name: _of_measure(name) for name in MEASURES} | {
    "volume_mm3": Quantity("Volume", "ml", 1e-3, 1),
    "v1_coherence": Quantity("V1 coherence", decimals=2),
    "streamlines": Quantity("Streamlines", decimals=0),
    "adc_ratio": Quantity("ADC over its mirror image's", decimals=2),
    LESION_SHARE: Quantity("In the lesion", "%", 100, 0),
}
#: Of the columns whose names are no words.
_HEADINGS = {
    "ci_low": "95% from",
    "ci_high": "95% to",
    "auc_low": "95% from",
    "auc_high": "95% to",
    "auc": "AUC",
    "n": "Visits",
    "snr_b0": "SNR of the b0",
    "motion_mean_mm": "Mean displacement (mm)",
    "white_matter_fa": "FA of the most anisotropic tissue",
}
#: In a row that names its ``measure``, these columns are in that measure's unit.
_IN_UNIT = ("value", "estimate", "ci_low", "ci_high", "median_a", "median_b", "difference")


def cell(value: object) -> str:
    """Any value as text: a whole number, one with three significant digits, or ``n/a``."""
    if value is None or value != value:
        return "n/a"
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 99.95 or value.is_integer() else f"{value:#.3g}"
    return str(value)


def heading(column: str) -> str:
    """A column's name in words. A symbol of one letter, such as p, stays small."""
    if column in QUANTITIES:
        return QUANTITIES[column].heading
    words = re.sub(r"_([ab])$", lambda group: f" {group[1].upper()}", column).replace("_", " ")
    return _HEADINGS.get(column, words if len(words) == 1 else words[:1].upper() + words[1:])


def place(name: str, hemisphere: object = None) -> str:
    """A tract or region in words, such as ``Corticospinal tract L``."""
    words = name if ":" in name else re.sub(r"(?<=[a-z])([A-Z])(?=[a-z])", _lowered, name)
    words = words.replace("fronto occipital", "fronto-occipital")
    return words + (f" {hemisphere}" if isinstance(hemisphere, str) else "")


def _lowered(capital: re.Match) -> str:
    return f" {capital[1].lower()}"


def scan_rows(rows: Sequence[Row], volume: str) -> list[dict[str, str]]:
    """A scan's table of tracts, regions or lesions, with the maps' means beside the names.

    Each mean has its 95% interval, if the row has a standard error. ``volume`` names that column.
    """
    first = next(iter(rows[0]))
    quantities = dict(QUANTITIES)
    quantities["volume_mm3"] = QUANTITIES["volume_mm3"]._replace(name=volume)
    hidden = {first, "hemisphere", MEASURED_IN}
    columns = [c for c in rows[0] if c not in hidden and not c.endswith(("_se", ACQUIRED))]
    columns.sort(key=lambda column: column not in MEASURES)

    def shown(row: Row, column: str) -> tuple[str, str]:
        if column == "tracts" and isinstance(row[column], str):
            return heading(column), place(row[column])
        if column not in quantities:
            return heading(column), cell(row[column])
        quantity = quantities[column]
        error = row.get(f"{column}_se")
        interval = f" ± {quantity.text(1.96 * error)}" if error and error == error else ""
        return quantity.heading, quantity.text(row[column]) + interval

    def name(row: Row) -> str:
        untracked = row.get("streamlines", 1) is None and row.get("fa") is not None
        return place(str(row[first]), row.get("hemisphere")) + " †" * untracked

    return [{heading(first): name(row)} | dict(shown(row, c) for c in columns) for row in rows]


def comparison_row(metric: str, finest: float | None, acquired: float | None) -> dict[str, str]:
    """A table's row for one metric of the agreement with a reference, as text for both grids."""
    quantity = QUANTITIES["md"] if metric == "md_mae" else Quantity("")
    quantity = quantity._replace(name=METRICS.get(metric, metric))
    return {
        "Metric": quantity.heading,
        "Finest grid": quantity.text(finest),
        "Acquired grid": quantity.text(acquired),
    }


def group_row(row: Row) -> dict[str, Any]:
    """A row of a group table, with its place and measure in words and its values in their unit."""
    shown = dict(row)
    for kind in row.keys() & {"tract", "region"}:
        if isinstance(row[kind], str):
            shown[kind] = place(row[kind], row.get("hemisphere"))
        shown.pop("hemisphere", None)
    if "volume_mm3" in row:
        shown["volume_mm3"] = QUANTITIES["volume_mm3"].text(row["volume_mm3"])
    measure = str(row.get("measure"))
    if quantity := QUANTITIES.get(measure.removesuffix(ACQUIRED)):
        shown["measure"] = quantity.heading + ", acquired grid" * measure.endswith(ACQUIRED)
        # An effect for each year may be far smaller than the measure itself.
        finer = quantity._replace(decimals=quantity.decimals + 2 * ("estimate" in row))
        shown |= {name: finer.text(row[name]) for name in _IN_UNIT if name in row}
    return shown
