"""Quality figures, measured on the acquired grid."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..algorithms.errors import warn
from ..algorithms.evaluation import quality
from ..reports.plots import residual_plot
from .base import Step, StepInputs
from .recorder import Record
from .store import load_mask, load_scan, load_tensor

_LOW_SNR = 5
_MANY_IMPLAUSIBLE = 10
#: mm²/s: from an adult's at b=3000 to a preterm infant's, with room to spare.
_WHITE_MATTER_MD = (0.3e-3, 2e-3)


class MeasureQuality(Step):
    class input_spec(StepInputs):
        raw_scan = File(exists=True, mandatory=True)
        aligned_scan = File(exists=True)
        denoised = traits.Bool(mandatory=True)
        acquired_scan = File(exists=True, mandatory=True)
        acquired_mask = File(exists=True, mandatory=True)
        acquired_tensor = File(exists=True)

    def perform(self, record: Record) -> dict[str, Any]:
        region = mask = load_mask(self.inputs.acquired_mask)
        figures = record.account.quality
        if path := self.optional_path("acquired_tensor"):
            scan, tensor = load_scan(self.inputs.acquired_scan), load_tensor(path)[0]
            region = quality.white_matter(tensor)
            residuals = quality.fit_residuals(scan, tensor, mask)
            figures |= {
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
            record.figure("residuals", plot, "Misfit of the tensor", caption)
            _warn_of_doubtful_fit(figures)
        # Motion passes for noise in the raw series, but a denoised one has none left.
        raw, aligned = load_scan(self.inputs.raw_scan), self.optional_path("aligned_scan")
        if aligned and not self.inputs.denoised:
            figures |= quality.signal_to_noise(load_scan(aligned), mask, region, raw)
        else:
            figures |= quality.signal_to_noise(raw, mask, region)
        if figures["snr_b0"] is not None and figures["snr_b0"] < _LOW_SNR:
            warn(f"The b0 SNR is only {figures['snr_b0']:.1f}. Noise raises FA and lowers MD.")
        return {}


def _warn_of_doubtful_fit(figures: dict[str, Any]) -> None:
    if figures["implausible_percent"] > _MANY_IMPLAUSIBLE:
        warn(
            f"{figures['implausible_percent']:.0f}% of the brain's tensors are physically "
            "implausible. Check the gradient table, the motion and the mask."
        )
    if not _WHITE_MATTER_MD[0] < figures["white_matter_md"] < _WHITE_MATTER_MD[1]:
        warn(
            f"The white-matter MD of {figures['white_matter_md']:.2g} mm²/s is unlike a living "
            "brain's. Check the b-values, and that all volumes share one intensity scale."
        )
