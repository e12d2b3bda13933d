"""Whether a scan's tissue has the diffusivity of a living brain."""

import numpy as np
from scipy import ndimage

from ..dwi.scan import Scan
from ..errors import warn
from ..registration.ages import ADULT, Usual

#: An adult's tissue at b=0 in mm²/s, and its kurtosis. They fit the real scans of
#: benchmarks/scales.py.
_ADULT, _KURTOSIS = 0.955e-3, 0.857
#: Dark fluid adds less to its neighbours. From that benchmark's simulated 64 mT scans.
_DARK_FLUID = 0.885
#: Shares of the expected value between which there is no warning. Chosen on that benchmark.
USUAL_RANGE = (0.87, 1.3)
#: Fixed tissue has a third of an adult's diffusivity, and no living brain less than this share.
LEAST_LIVING = 0.55
#: A brain is wholly in view if this share of it lies off the view's faces.
_WHOLE = 0.995
#: A voxel is fluid if its ADC is twice the brain's lower quartile, and this much above it.
_LEAST_FLUID_EXCESS = 0.5e-3


def tissue_diffusivity(scan: Scan, mask: np.ndarray, low_field: bool) -> tuple[float, float]:
    """The tissue's median ADC in mm²/s at the shell nearest b=1000, and its ratio to an adult's.

    Fluid is left out of the brain ``mask`` (X, Y, Z). ``low_field`` allows for noisy voxels, and
    for dark fluid, which lowers the ADC that is expected.
    """
    b_value = min(scan.gradients.shells, key=lambda b: abs(b - 1000))
    weighted = scan.data[..., scan.gradients.shells[b_value]].mean(axis=-1)

    def decay(within: np.ndarray) -> np.ndarray:
        # Smoothing keeps noise from widening the distribution.
        s0, signal = (
            ndimage.gaussian_filter(image * within, 2 / scan.grid.voxel_size)[within].clip(1e-30)
            for image in (scan.mean_b0, weighted)
        )
        return np.log(s0) - np.log(signal)

    # An old brain may be a third fluid, which smoothing would spread over most of the rest.
    low = np.percentile(smooth := decay(mask), 25)
    most = low + max(low, _LEAST_FLUID_EXCESS * b_value)
    tissue = mask & (scan.mean_b0 <= weighted * np.exp(most))
    if low_field:
        # There, single voxels are too noisy to judge, and the dark fluid hardly spreads.
        tissue[mask] = smooth <= most
    adc = float(np.median(decay(tissue))) / b_value
    return adc, adc * (1 + b_value * _ADULT * _KURTOSIS / 5) / (_ADULT * _DARK_FLUID**low_field)


def check_diffusivity(
    scan: Scan, mask: np.ndarray, low_field: bool, calibrated: bool, age: float | None = None
) -> tuple[float, float]:
    """The tissue's ADC in mm²/s and its ratio to an adult's, with a warning if that is unusual.

    It is judged at an ``age`` in years. Without one, a whole brain of an infant's size may have an
    infant's high diffusivity. ``low_field`` lowers the ADC that is expected. ``calibrated`` says
    that a phantom calibrated the scanner, and changes only the warning's remedy.
    """
    adc, share = tissue_diffusivity(scan, mask, low_field)
    usual = Usual.at(ADULT if age is None else age).diffusivity
    # Infants of one age differ more than adults do.
    low, high = USUAL_RANGE[0] * usual**0.6, USUAL_RANGE[1] * usual
    if age is None and mask[1:-1, 1:-1, 1:-1].sum() > _WHOLE * mask.sum():
        high *= Usual.of_size(mask.sum() * scan.grid.voxel_volume / 1000).diffusivity
    found = f"The tissue's diffusivity of {1e3 * adc:.2f} µm²/ms is {abs(share / usual - 1):.0%}"
    peer = "an adult's" if age is None else "what is usual at this age"
    remedy = (
        "Check the b-values, and the diffusivity that was given for the calibration's phantom."
        if calibrated
        else "Check the b-values, and measure the scanner with ulfdmri-tool calibrate."
    )
    if share < LEAST_LIVING and _slow_between_shells(scan, mask, adc):
        warn(
            f"{found} below {peer}, and the signal falls as slowly from one shell to the "
            "next. That is usual in fixed or cold tissue. In a living brain, check the b-values."
        )
    elif share < low:
        warn(
            f"{found} below {peer}. Unless the tissue is fixed or widely injured, the "
            "weighted volumes are too bright: by a gain of the scanner, by scales of their own, "
            f"or by noise. {remedy}"
        )
    elif share > high:
        warn(
            f"{found} above {peer}. Unless the brain is younger or widely diseased, the weighted "
            f"volumes are too dark. {remedy}"
        )
    return adc, share


def _slow_between_shells(scan: Scan, mask: np.ndarray, adc: float) -> bool:
    """Whether the ADC from the lowest shell to the highest is below 1.2 times ``adc``, in mm²/s.

    It is the median over the mask, and uses no b0, so a gain on the weighted volumes cancels. A
    scan of one shell gives False.
    """
    if len(shells := scan.gradients.shells) < 2:
        return False
    low, high = (
        scan.data[mask][:, shells[b]].mean(axis=1).clip(1e-30) for b in (min(shells), max(shells))
    )
    return bool(np.median(np.log(low / high)) / (max(shells) - min(shells)) < 1.2 * adc)
