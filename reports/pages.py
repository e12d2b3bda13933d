"""Self-contained HTML pages. Everything from outside is escaped."""

import base64
import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jinja2

from ..algorithms.dwi.measures import DIFFUSIVITY_UNITS, MEASURES
from ..outputs.record import ProcessingRecord
from ..outputs.verdict import METRICS, judged, kind_of, reasons, usual_ranges, verdict

QUALITY_LABELS = {name: metric.label for name, metric in METRICS.items()}
#: The figures that are results, by the start of their names and in this order. The rest are steps.
_RESULTS = (
    "slices",
    "tensor",
    "adc",
    "bundles",
    "tractvalues",
    "profiles",
    "dki",
    "freewater",
    "noddi",
    "matrix",
)
_NOT_SHOWN = "thumbnail"
_DIFFUSIVITIES = {name for name, measure in MEASURES.items() if measure.units == DIFFUSIVITY_UNITS}


def subject_page(subject: str, records: Sequence[ProcessingRecord], folder: Path) -> str:
    """The report on a subject's scans. Their figures' paths are relative to ``folder``."""
    return render(
        "subject.html", subject=subject, scans=[_scan(record, folder) for record in records]
    )


def cited(texts: Sequence[str], references: Iterable[str]) -> list[str]:
    """The references, sorted, whose first author and year the texts name, as ``Smith 2009``."""
    named = set(re.findall(r"([^\W\d][\w'-]+) (\d{4})\b", " ".join(texts)))
    return [
        reference
        for reference in sorted(set(references))
        if any(reference.startswith(f"{name} ") and year in reference for name, year in named)
    ]


def embedded(path: Path) -> str:
    """A WebP or SVG file as the source of an image."""
    kind = "svg+xml" if path.suffix == ".svg" else "webp"
    return f"data:image/{kind};base64,{base64.b64encode(path.read_bytes()).decode()}"


def render(template: str, **values: Any) -> str:
    """The HTML of a Jinja file in ``templates/``. A value that it lacks is an error."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["cell"] = _cell
    return environment.get_template(template).render(values)


def _scan(record: ProcessingRecord, folder: Path) -> dict[str, Any]:
    figures = [
        {"rows": "[]", **each, "name": each["file"].rpartition("desc-")[2].partition("_")[0]}
        for each in record.figures
    ]
    figures = [
        each
        | {
            "source": embedded(folder / each["file"]),
            "flips": json.loads(each["rows"])[:1] == ["Before"],
        }
        for each in figures
        if each["name"] != _NOT_SHOWN
    ]
    results = [each for start in _RESULTS for each in figures if each["name"].startswith(start)]
    found, kind = reasons(record), kind_of(record)
    tables = [each | {"rows": list(map(_for_reading, each["rows"]))} for each in record.tables]
    lesions = [each for each in figures if each["name"] == "lesion"]
    return {
        "record": record,
        "lesion_figures": lesions,
        "lesion_tables": [each for each in tables if each["title"] == "Lesions"],
        "verdict": verdict(record),
        "reasons": found,
        "remarks": [text for text in record.warnings if text not in {each.text for each in found}],
        "results": results,
        "steps": [each for each in figures if each not in results + lesions],
        "tables": [each for each in tables if each["title"] != "Lesions"],
        "kind": kind,
        "quality": [
            {
                "metric": metric,
                "value": record.quality[name],
                "usual": " to ".join(
                    dict.fromkeys(map(_cell, usual_ranges().get(kind, {}).get(name, [])))
                ),
                "verdict": judged(name, record.quality[name]),
            }
            for name, metric in METRICS.items()
            if name in record.quality
        ],
    }


def _for_reading(row: dict[str, Any]) -> dict[str, Any]:
    """A row with its error bars beside its values, and without what only its file needs."""
    shown = {}
    for column, value in row.items():
        factor = 1000 if column in _DIFFUSIVITIES else 1
        if (
            column.endswith(("_se", "_acquired"))
            and column != "value_acquired"
            or column == "measured_in"
        ):
            continue
        text, error = (
            _cell(value * factor if isinstance(value, float) else value),
            row.get(f"{column}_se"),
        )
        if error is not None and error == error:
            text += f" ± {1.96 * factor * error:.3f}"
        shown[column + " (µm²/ms)" * (factor > 1)] = (
            "" if column == "hemisphere" and value is None else text
        )
    return shown


def _cell(value: object) -> str:
    if value is None or value != value:
        return "n/a"
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)
