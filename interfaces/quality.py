"""The steps that measure a scan's quality, on the acquired grid."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..algorithms.errors import warn
from ..algorithms.evaluation import quality
from ..algorithms.evaluation.diffusivity import check_diffusivity
from ..reports.plots import residual_plot
from .base import ScanInputs, Step
from .lesions import without_lesion
from .recorder import Recorder
from .store import load_mask, load_scan, load_tensor

#: More implausible tensors in the brain than this get a warning. Chosen by hand.
_MAX_IMPLAUSIBLE_PERCENT = 10


class CheckDiffusivity(Step):
    """Warns of tissue whose diffusivity is too low or too high, on the acquired grid."""

    class input_spec(ScanInputs):
        lesion = File(exists=True)
        low_field = traits.Bool(mandatory=True)
        calibrated = traits.Bool(mandatory=True)
        age = traits.Float(desc="in years")

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        mask = load_mask(self.inputs.mask)
        adc, share = check_diffusivity(
            scan,
            without_lesion(self, mask, scan.grid),
            self.inputs.low_field,
            self.inputs.calibrated,
            self.optional("age"),
        )
        recorder.record.quality |= {"tissue_adc": adc, "tissue_adc_percent": 100 * share}
        return {}


class MeasureQuality(Step):
    """The step that records SNR, tensor residuals and white-matter FA and MD as quality metrics.

    It works on the acquired grid. Noise is measured on the motion-corrected ``aligned_scan`` if
    that is given, and else on the ``raw_scan``.
    """

    class input_spec(ScanInputs):
        tensor = File(exists=True)
        raw_scan = File(exists=True, mandatory=True)
        aligned_scan = File(exists=True, desc="the raw series, resampled but not denoised")

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        region = mask = load_mask(self.inputs.mask)
        metrics = recorder.record.quality
        if path := self.optional_path("tensor"):
            scan = load_scan(self.inputs.scan)
            tensor = load_tensor(path)[0]
            region = quality.white_matter(tensor)
            residuals = quality.fit_residuals(scan, tensor, mask)
            metrics |= {
                "residual_percent": float(np.nanmean(residuals)),
                "residual_per_volume_percent": [
                    None if np.isnan(r) else float(r) for r in residuals
                ],
                "implausible_percent": float(
                    100 * quality.implausible_voxels(tensor)[mask].mean()
                ),
                "white_matter_fa": float(np.median(tensor.fa[region])),
                "white_matter_md": float(np.median(tensor.md[region])),
            }
            caption = "A volume that stands out may hold motion or lost signal."
            plot = residual_plot(residuals, scan.gradients.is_b0)
            recorder.figure("residuals", plot, "Misfit of the tensor", caption)
            _warn_of_doubtful_fit(metrics)
            del scan
        raw = load_scan(self.inputs.raw_scan)
        aligned = self.optional_path("aligned_scan")
        if aligned:
            metrics |= quality.signal_to_noise(load_scan(aligned), mask, region, raw)
        else:
            metrics |= quality.signal_to_noise(raw, mask, region)
        return {}


def _warn_of_doubtful_fit(metrics: dict[str, Any]) -> None:
    if metrics["implausible_percent"] > _MAX_IMPLAUSIBLE_PERCENT:
        warn(
            f"{metrics['implausible_percent']:.0f}% of the brain's tensors are physically "
            "implausible. Check the gradient table, the motion and the mask."
        )
