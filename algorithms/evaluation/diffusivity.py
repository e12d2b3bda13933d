"""Whether a scan's tissue has the diffusivity of a living brain."""

import numpy as np
from scipy import ndimage

from ..dwi.scan import Scan
from ..errors import warn

#: An adult's tissue at b=0 in mm²/s, and its kurtosis. They fit the real scans of
#: benchmarks/scales.py.
_ADULT, _KURTOSIS = 0.945e-3, 0.857
#: Dark fluid adds less to its neighbours. From that benchmark's simulated 64 mT scans.
_DARK_FLUID = 0.86
#: Shares of the expected value between which there is no warning. Chosen on that benchmark.
USUAL_RANGE = (0.88, 1.3)
#: Tissue is taken at this percentile of the brain, since its upper part holds fluid.
_PERCENTILE = 40


def tissue_diffusivity(scan: Scan, mask: np.ndarray, low_field: bool) -> tuple[float, float]:
    """The tissue's ADC in mm²/s at the shell nearest b=1000, and its share of an adult's there."""
    b_value = min(scan.gradients.shells, key=lambda b: abs(b - 1000))
    weighted = scan.data[..., scan.gradients.shells[b_value]].mean(axis=-1)
    # Smoothing keeps noise from widening the distribution.
    s0, weighted = (
        ndimage.gaussian_filter(image * mask, 2 / scan.grid.voxel_size)[mask].clip(1e-30)
        for image in (scan.mean_b0, weighted)
    )
    adc = float(np.percentile(np.log(s0 / weighted), _PERCENTILE)) / b_value
    return adc, adc * (1 + b_value * _ADULT * _KURTOSIS / 5) / (_ADULT * _DARK_FLUID**low_field)


def check_diffusivity(
    scan: Scan, mask: np.ndarray, low_field: bool, calibrated: bool
) -> tuple[float, float]:
    """`tissue_diffusivity`, with a warning if it is too low or too high."""
    adc, share = tissue_diffusivity(scan, mask, low_field)
    found = f"The tissue's diffusivity of {1e3 * adc:.2f} µm²/ms is {abs(share - 1):.0%}"
    remedy = (
        "Check the b-values, and the diffusivity that was given for the calibration's phantom."
        if calibrated
        else "Check the b-values, and measure the scanner with ulfdmri-tool calibrate."
    )
    if share < USUAL_RANGE[0]:
        warn(
            f"{found} below an adult's. Unless the injury is widespread, the weighted volumes are "
            f"too bright: by a gain of the scanner, by scales of their own, or by noise. {remedy}"
        )
    elif share > USUAL_RANGE[1]:
        warn(
            f"{found} above an adult's. That is usual in an infant, and in widespread disease. "
            f"Otherwise the weighted volumes are too dark. {remedy}"
        )
    return adc, share
