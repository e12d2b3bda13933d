"""Flattening: remove whatever is smooth in each direction's departure from its shell's mean.

It needs no atlas. It cannot tell a bias field from smooth true anisotropy, and removes both.
"""

import numpy as np

from ..dwi.scan import Scan
from ..numerics.cosines import Cosines
from ..numerics.robust import SD_PER_MAD

#: Rounds of iteratively reweighted least squares. Chosen by hand.
_REWEIGHTINGS = 5
#: The scale of the Cauchy weights in median absolute residuals: 95% efficient for normal errors.
_CAUCHY_SCALE = 2.385 * SD_PER_MAD


def flatten(scan: Scan, mask: np.ndarray, count: int = 4) -> Scan:
    """The scan with each weighted volume divided by its smooth bias field.

    The field is relative to the shell's geometric mean, and its log is fitted within ``mask`` by
    ``count``³ cosines. Smooth true anisotropy is removed along with it.
    """
    return scan.with_data(scan.data / flattening_bias_field(scan, mask, count))


def flattening_bias_field(scan: Scan, mask: np.ndarray, count: int = 4) -> np.ndarray:
    """The bias field (X, Y, Z, N): the smooth part of each volume's ratio to its shell's mean.

    Its log is fitted with ``count``³ cosines over the grid. It is 1 for a b0.
    """
    cosines = Cosines.on(mask.shape, count)
    log_signal = np.log(scan.data.clip(1e-3 * scan.mean_b0[mask].mean()))
    log_bias = np.zeros_like(log_signal)
    for shell in scan.gradients.shells.values():
        mean = log_signal[..., shell].mean(axis=-1)
        for volume in shell:
            log_bias[..., volume] = robust_field(cosines, log_signal[..., volume] - mean, mask)
    return np.exp(log_bias)


def robust_field(cosines: Cosines, image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The smooth sum of ``cosines`` (X, Y, Z) that fits an image within a mask, despite outliers.

    It is fitted by least squares with Cauchy weights, and clipped to its range within the mask.
    """
    weights = mask.astype(float)
    for _ in range(_REWEIGHTINGS):
        field = cosines.field(cosines.fit(image, weights))
        scale = max(_CAUCHY_SCALE * np.median(np.abs(image - field)[mask]), 1e-6)
        weights = mask / (1 + ((image - field) / scale) ** 2)
    # Beyond the brain nothing holds the cosines down.
    return field.clip(field[mask].min(), field[mask].max())
