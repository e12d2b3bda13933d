"""Tying the network's result back to each measured volume.

A network draws whatever is unusual, such as a lesion or one person's weak tract, toward what it
has seen. Over a region large enough to average out the noise, the measurement knows better.
"""

import numpy as np
from scipy import ndimage

from ...dwi.sampling import regrid
from ...dwi.scan import Scan
from ..misfit import as_acquired

# These three were chosen on ``benchmarks.superres``.
#: The noise that may return, as a share of the signal: to a shell's mean, and to its anisotropy.
_MEAN_NOISE, _ANISOTROPY_NOISE = 0.05, 0.002
#: The least σ of the smoothing, in acquired voxels.
_NARROWEST = 0.3
#: The network aims at the true FA, part of which is in detail that it cannot place. Its anisotropy
#: as a whole may therefore exceed the measured: by this multiple of the noise, up to this share.
_EXCESS_PER_NOISE, _MOST_EXCESS = 7, 0.15
#: Added to both sides of a ratio, as a share of the brain's signal. Chosen by hand.
_FLOOR = 0.02


def consistency_factors(fine: Scan, measured: Scan, mask: np.ndarray, sigma: float) -> np.ndarray:
    """Factors (X, Y, Z, N) on the fine series: one step of back-projection.

    Each is the measured volume over the fine one as the scanner would see it, with its point
    spread and its Rician floor √(S² + ``sigma``²). Both are first smoothed within the brain
    ``mask``, the more the noisier the scan is. The b0 volumes share one factor.
    """
    predicted = np.hypot(as_acquired(fine.data, fine.grid, measured.grid), sigma)
    b0, log_factors = np.flatnonzero(measured.gradients.is_b0), np.zeros_like(measured.data)
    for volumes in [b0, *measured.gradients.shells.values()]:
        pair = np.stack([measured.data[..., volumes], predicted[..., volumes]])
        means = pair.mean(axis=-1, keepdims=True)
        noise = sigma / np.median(means[0][mask]) / np.sqrt(len(volumes))
        log_factors[..., volumes] = np.subtract(*_smooth_logs(means, mask, noise / _MEAN_NOISE))
        if volumes is not b0:
            logs = _smooth_logs(pair, mask, noise / _ANISOTROPY_NOISE)
            seen, drawn = logs - logs.mean(axis=-1, keepdims=True)
            share = np.vdot(seen[mask], drawn[mask]) / (np.vdot(drawn[mask], drawn[mask]) + 1e-9)
            excess = min(_EXCESS_PER_NOISE * noise, _MOST_EXCESS)
            log_factors[..., volumes] += seen / share.clip(1 / (1 + excess), 1) - drawn
    return np.exp(regrid(log_factors, measured.grid, fine.grid, 3))


def _smooth_logs(pair: np.ndarray, mask: np.ndarray, reduction: float) -> np.ndarray:
    """Of two images (2, X, Y, Z, N), after a Gaussian that lowers noise by this factor.

    One of σ voxels averages 8·(πσ²)^1.5 of them.
    """
    width = max(np.cbrt(reduction**2 / 8) / np.sqrt(np.pi), _NARROWEST)
    smooth = ndimage.gaussian_filter(pair * mask[..., None], width, axes=(1, 2, 3))
    return np.log(smooth + _FLOOR * np.median(pair[0][mask]))
