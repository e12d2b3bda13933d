"""Self-contained HTML pages. Everything from outside is escaped."""

import base64
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

from ..outputs.record import ProcessingRecord
from ..outputs.verdict import (
    METRICS,
    Reason,
    judged,
    kind_of,
    reasons,
    usual_ranges,
    verdict,
    warnings_of,
)
from .wording import cell, comparison_row, heading, scan_rows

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
#: By the start of a step's name, the figures that show what it warns of, the best first.
_EVIDENCE = {
    "conform": ("mask",),
    "brain_mask": ("mask",),
    "denoise": ("denoising",),
    "unring": ("unringing",),
    "motion_correction": ("motion", "realignment"),
    "outliers": ("outliers", "residuals", "slices"),
    "susceptibility": ("susceptibility", "mask"),
    "resample": ("runs", "motion", "mask"),
    "find_lesions": ("lesion", "slices"),
    "register_template": ("template", "mask"),
    "bias_correction": ("directionbias", "bias"),
    "microstructure": ("freewater", "noddi", "dki"),
    "fit_fod": ("fod",),
    "super_resolution": ("superres", "misfit"),
    "track": ("bundles", "tractogram"),
    "measure_tracts": ("tractmaps",),
    "measure_regions": ("regions",),
    "measure_quality": ("residuals",),
    "compare_with_reference": ("reference",),
    "parcellate": ("parcel", "matrix"),
    "output_space": ("space",),
}
#: Any other warning is about the maps, or about the images if the run stopped before those.
_MAPS = ("tensor", "adc", "mask")
#: What a warning of each verdict means for the numbers.
_USE = {
    "pass": "The numbers can be used.",
    "check": "Use the numbers only once you have looked into this.",
    "fail": "Do not use the numbers that this concerns.",
}
#: By a table's title, what its column of volumes is called.
_VOLUMES = {"Tract measures": "Streamlines' volume", "Lesions": "Lesion's volume"}


def subject_page(subject: str, records: Sequence[ProcessingRecord], folder: Path) -> str:
    """The HTML report on a subject's scans. Their figures' paths are relative to ``folder``."""
    return render(
        "subject.html", subject=subject, scans=[_scan(record, folder) for record in records]
    )


def embedded(path: Path) -> str:
    """A WebP or SVG file as a data URL, for the source of an HTML image."""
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
    environment.filters |= {"cell": cell, "heading": heading}
    return environment.get_template(template).render(values)


def _scan(record: ProcessingRecord, folder: Path) -> dict[str, Any]:
    figures = [
        {
            "rows": "[]",
            "columns": "1",
            "panels": "1",
            **each,
            "name": each["file"].rpartition("desc-")[2].partition("_")[0],
        }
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
    kind = kind_of(record)
    tables = [each | {"rows": _for_reading(each["title"], each["rows"])} for each in record.tables]
    methods = {choice["step"]: choice["method"] for choice in record.choices}
    remarks = [each for each in warnings_of(record) if each.verdict == "pass"]
    lesions = [each for each in figures if each["name"] == "lesion"]
    return {
        "record": record,
        "lesion_figures": lesions,
        "lesion_tables": [each for each in tables if each["title"] == "Lesions"],
        "verdict": verdict(record),
        "reasons": [_explained(each, figures) for each in reasons(record)],
        "remarks": [_explained(each, figures) for each in remarks],
        "fine": methods.get("Super-resolution", "none") != "none",
        "results": results,
        "steps": [each for each in figures if each not in results + lesions],
        "tables": [each for each in tables if each["title"] != "Lesions"],
        "kind": kind,
        "references": sorted(set(record.references)),
        "quality": [
            {
                "metric": metric,
                "value": _scaled(record.quality[name], metric.factor),
                "usual": " to ".join(
                    dict.fromkeys(
                        _scaled(end, metric.factor)
                        for end in usual_ranges().get(kind, {}).get(name, [])
                    )
                ),
                "verdict": judged(name, record.quality[name]),
            }
            for name, metric in METRICS.items()
            if name in record.quality
        ],
    }


def _scaled(value: float | None, factor: float) -> str:
    return cell(value if value is None or factor == 1 else value * factor)


def _explained(reason: Reason, figures: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """A warning's ``text``, what it means for the ``use`` of the numbers, and any ``figure``."""
    own = next((names for step, names in _EVIDENCE.items() if reason.step.startswith(step)), ())
    shown = (
        each for start in (*own, *_MAPS) for each in figures if each["name"].startswith(start)
    )
    return {"text": reason.text, "use": _USE[reason.verdict], "figure": next(shown, None)}


def _for_reading(title: str, rows: Sequence[dict[str, Any]]) -> list[dict[str, str]]:
    if "metric" not in rows[0]:
        return scan_rows(rows, _VOLUMES.get(title, "Region's volume"))
    return [comparison_row(row["metric"], row["value"], row.get("value_acquired")) for row in rows]
