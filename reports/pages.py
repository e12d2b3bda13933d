"""Self-contained HTML pages. Everything from outside is escaped."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

from ..outputs.record import ProcessingRecord

QUALITY_LABELS = {
    "snr_b0": "SNR of the b0, in white matter",
    "snr_weighted": "SNR of the weighted volumes, in white matter",
    "motion_mean_mm": "Mean displacement (mm)",
    "motion_max_mm": "Largest displacement (mm)",
    "slices_replaced": "Slices replaced",
    "volumes_left_out": "Volumes left out",
    "distortion_mm": "Susceptibility displacement, 95th percentile (mm)",
    "opposite_correlation": "Correlation of the opposite b0 images, once corrected",
    "residual_percent": "Tensor misfit (% of b0)",
    "implausible_percent": "Implausible voxels (%)",
    "brain_volume_ml": "Brain mask (ml)",
    "white_matter_fa": "Median white-matter FA",
    "white_matter_md": "Median white-matter MD (mm²/s)",
    "tissue_adc_percent": "Tissue diffusivity (% of an adult's)",
    "template_score": "Match to the template",
    "reference_score": "Match to the reference",
    "bias_rms_percent": "Bias removed (% RMS)",
    "superres_misfit_percent": "Misfit of the fine series to the measured one (%)",
}


def subject_page(subject: str, records: Sequence[ProcessingRecord], folder: Path) -> str:
    """The report on a subject's scans. Their figures' paths are relative to ``folder``."""

    def embedded(file: str) -> str:
        return "data:image/webp;base64," + base64.b64encode((folder / file).read_bytes()).decode()

    return render(
        "subject.html",
        subject=subject,
        records=records,
        labels=QUALITY_LABELS,
        embedded=embedded,
    )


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


def _cell(value: object) -> str:
    if value is None or value != value:
        return "n/a"
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)
