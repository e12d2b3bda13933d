"""Whether a scan's results can be used: ``pass``, ``check`` or ``fail``, and why."""

import json
import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from .record import ProcessingRecord

#: From the best to the worst.
VERDICTS = ("pass", "check", "fail")
#: What benchmarks/verdicts.py measured on sound scans of each kind.
USUAL_RANGES = Path(__file__).with_name("usual_ranges.json")
_ANY = (-math.inf, math.inf)


@dataclass(frozen=True)
class Metric:
    """A quality metric's ``label`` and ``meaning`` in the report, and its limits.

    ``check`` and ``fail`` are (low, high) ranges. Outside one, a scan gets that verdict and the
    ``remedy`` as advice. ``step`` names the step whose figure shows the cause. A report shows the
    value times ``factor``.
    """

    label: str
    meaning: str
    check: tuple[float, float] = _ANY
    fail: tuple[float, float] = _ANY
    remedy: str = ""
    step: str = ""
    factor: float = 1


class Reason(NamedTuple):
    """One finding about a scan's quality, with its ``verdict``: pass, check or fail.

    ``text`` says what was found and what to do. ``step`` names the step that it concerns, if that
    is known.
    """

    verdict: str
    text: str
    step: str = ""


#: The limits were set by judgement, with benchmarks/verdicts.py in view. Figures without any have
#: a warning of their own, or only describe the scan.
METRICS = {
    "snr_b0": Metric(
        "SNR of the b0, in white matter",
        "Signal over noise. A low value raises FA and lowers MD. It is n/a if the scan has no "
        "spare volume to measure noise by, and you must then judge that by eye.",
        (6.5, math.inf),
        (4.0, math.inf),
        "Noise raises FA and lowers MD. Check the coil and any shielding, or scan again with more "
        "averages.",
        "brain_mask",
    ),
    "snr_weighted": Metric(
        "SNR of the weighted volumes, in white matter",
        "Below about 3, the noise floor makes diffusivity too low.",
    ),
    "motion_mean_mm": Metric(
        "Mean displacement (mm)",
        "How far the head lay from its place in the first b0, on average.",
        (0, 6.5),
        (0, 12.0),
        "A head that moves so much also moves within a volume, which cannot be corrected. Look at "
        "the motion figures, and consider scanning again.",
        "resample",
    ),
    "motion_max_mm": Metric(
        "Largest displacement (mm)", "The same for the volume that lay furthest off."
    ),
    "slices_replaced": Metric(
        "Slices replaced", "Slices that had lost signal. A few are usual at the skull's base."
    ),
    "volumes_left_out": Metric(
        "Volumes left out", "Volumes that were ruined. Each makes the maps noisier."
    ),
    "distortion_mm": Metric(
        "Susceptibility displacement (mm)",
        "A twentieth of the brain was displaced further than this, and was moved back. Of "
        "combined runs, it is the most distorted one's.",
    ),
    "opposite_correlation": Metric(
        "Match of the opposite b0 images",
        "Their correlation once both are corrected. 1 is a perfect match.",
    ),
    "residual_percent": Metric(
        "Tensor misfit (% of b0)", "What the tensor leaves unexplained: noise, and any artefact."
    ),
    "implausible_percent": Metric(
        "Implausible voxels (%)", "Voxels whose tensor no tissue can have. Noise makes some."
    ),
    "brain_volume_ml": Metric(
        "Brain mask (ml)",
        "The mask's volume. It is smaller for a child, and where the view cuts the brain.",
        (0, 1950),
        remedy="The mask may hold scalp or eyes. Look at its outline.",
        step="brain_mask",
    ),
    "tissue_adc_percent": Metric(
        "Tissue diffusivity (% of an adult's)",
        "Far from 100, either the tissue or the scanner's calibration is unusual.",
    ),
    "white_matter_fa": Metric(
        "FA of the most anisotropic tissue",
        "The median of that quarter of the tissue, which is higher than all white matter's mean.",
    ),
    "white_matter_md": Metric(
        "MD of the most anisotropic tissue (µm²/ms)",
        "The median of the same voxels. It falls as the b-value rises.",
        factor=1000,
    ),
    "template_score": Metric(
        "Match to the template",
        "How well the brain's inner detail correlates with the atlas's. 1 is a perfect match.",
        (0.42, math.inf),
        remedy="Tracts and regions may be misplaced. Look at the registration figure.",
        step="register_template",
    ),
    "reference_score": Metric(
        "Match to the reference", "One head scores about 0.9, and two different heads about 0.6."
    ),
    "bias_rms_percent": Metric(
        "Bias removed (% RMS)", "How uneven the images were. It describes the scanner."
    ),
    "superres_misfit_percent": Metric(
        "Misfit of the fine series (% of b0)",
        "How far the fine series departs from what was measured. Most of it is noise.",
    ),
}


def reasons(record: ProcessingRecord) -> list[Reason]:
    """The failure, warnings and metrics that keep a scan from passing, the worst first."""
    found = [Reason("fail", record.failure)] if record.failure else []
    found += warnings_of(record)
    for name, metric in METRICS.items():
        if (level := judged(name, record.quality.get(name))) != "pass":
            value = record.quality[name]
            low, high = metric.fail if level == "fail" else metric.check
            side, limit = ("below", low) if value < low else ("above", high)
            shown = round(value, 2 if value < 100 else 0)
            text = f"{metric.label} is {shown:g}, {side} the limit of {limit:g}."
            found.append(Reason(level, f"{text} {metric.remedy}", metric.step))
    return sorted(
        (each for each in found if each.verdict != "pass"),
        key=lambda each: -VERDICTS.index(each.verdict),
    )


def warnings_of(record: ProcessingRecord) -> list[Reason]:
    """A scan's warnings as `Reason`s, including those whose verdict is ``pass``."""
    return [
        Reason(record.severities.get(text, "check"), text, record.steps.get(text, ""))
        for text in record.warnings
    ]


def verdict(record: ProcessingRecord) -> str:
    """A scan's overall verdict, ``pass``, ``check`` or ``fail``: the worst among its checks."""
    return next((reason.verdict for reason in reasons(record)), "pass")


def judged(name: str, value: float | None) -> str:
    """The verdict, ``pass``, ``check`` or ``fail``, on a value of the named quality metric.

    A missing value passes.
    """
    metric = METRICS[name]
    if value is None or value != value or metric.check[0] <= value <= metric.check[1]:
        return "pass"
    return "check" if metric.fail[0] <= value <= metric.fail[1] else "fail"


def kind_of(record: ProcessingRecord) -> str:
    """The class of scans whose usual quality ranges apply to this one.

    It is ``high field``, ``64 mT, with a tensor`` or ``64 mT, without a tensor``.
    """
    acquisition = record.acquisition
    if not acquisition or acquisition.field_strength != "ulf":
        return "high field"
    return f"64 mT, {'with' if acquisition.directions >= 6 else 'without'} a tensor"


@cache
def usual_ranges() -> dict[str, dict[str, list[float]]]:
    """Each quality metric's lowest and highest value in sound scans, by scan kind and name."""
    return json.loads(USUAL_RANGES.read_text(encoding="utf-8"))
