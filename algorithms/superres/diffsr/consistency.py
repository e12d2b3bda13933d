"""Tying the network's result back to each measured volume.

A network draws whatever is unusual, such as a lesion or one person's weak tract, toward what it
has seen. Over a region large enough to average out the noise, the measurement knows better.
"""

import numpy as np

from ...dwi.gradients import Gradients
from ...dwi.sampling import blurred, regrid
from ...dwi.scan import Scan
from ..misfit import as_acquired

# These three were chosen on ``benchmarks.superres``.
#: The noise that may return, as a share of the signal: to a shell's mean, and to its anisotropy.
_MEAN_NOISE, _ANISOTROPY_NOISE = 0.05, 0.002
#: The least σ of the smoothing, in acquired voxels.
_NARROWEST = 0.3
#: The network aims at the true FA, part of which is in detail that it cannot place. Its anisotropy
#: as a whole may therefore exceed the measured: by this multiple of the noise, up to this share.
_EXCESS_PER_NOISE, _MOST_EXCESS = 7, 0.1
#: Added to both sides of a ratio, as a share of the brain's signal. Chosen by hand.
_FLOOR = 0.02


def consistency_factors(fine: Scan, measured: Scan, mask: np.ndarray, sigma: float) -> np.ndarray:
    """Factors (X, Y, Z, N) that make a super-resolved series agree with the measured one.

    They are on the fine grid, and are one step of back-projection. Each is the measured volume
    over the fine one as the scanner would see it, with its point spread and its Rician floor
    √(S² + ``sigma``²). Both are first smoothed within the brain ``mask`` of the measured grid, the
    more the noisier the scan is. The b0 volumes share one factor.
    """
    predicted = np.hypot(as_acquired(fine.data, fine.grid, measured.grid), sigma)
    b0 = np.flatnonzero(measured.gradients.is_b0)
    log_factors = np.zeros_like(measured.data)
    for volumes in [b0, *measured.gradients.shells.values()]:
        pair = np.stack([measured.data[..., volumes], predicted[..., volumes]])
        noise = sigma / np.median(pair[0][mask].mean(axis=-1)) / np.sqrt(len(volumes))
        if volumes is not b0:
            logs = smooth_logs(pair, mask, noise / _ANISOTROPY_NOISE)
            seen, drawn = logs - logs.mean(axis=-1, keepdims=True)
            excess = _excess(seen[mask], drawn[mask], noise)
            kept = excess * seen @ _order_two(measured.gradients[volumes])
            log_factors[..., volumes] = seen - drawn + kept
            # Another anisotropy has another mean signal, so that is matched last.
            pair[1] *= np.exp(log_factors[..., volumes])
        means = pair.mean(axis=-1, keepdims=True)
        log_factors[..., volumes] += np.subtract(*smooth_logs(means, mask, noise / _MEAN_NOISE))
    return np.exp(regrid(log_factors, measured.grid, fine.grid, 3))


def _excess(seen: np.ndarray, drawn: np.ndarray, noise: float) -> float:
    """The share by which the network's anisotropy, ``drawn``, may exceed the measured, ``seen``.

    Both are one shell's log signals (V, N) less each voxel's mean. The share is limited by how
    well their patterns agree, and by ``noise``, the SD of the shell's mean as a share of it.
    """
    both = np.vdot(seen, drawn)
    own = np.vdot(drawn, drawn) + 1e-9
    agreement = max(both, 0) ** 2 / (own * np.vdot(seen, seen) + 1e-9)
    most = agreement**2 * min(_EXCESS_PER_NOISE * noise, _MOST_EXCESS)
    return float(np.clip(own / max(both, 1e-9) - 1, 0, most))


def _order_two(shell: Gradients) -> np.ndarray:
    """The matrix (N, N) that projects a shell's log signals on those that a tensor can make.

    Those are the harmonics of orders 0 and 2, which are all that DiffSR predicts.
    """
    return (shell.dyads @ np.linalg.pinv(shell.dyads)).astype(np.float32)


def smooth_logs(pair: np.ndarray, mask: np.ndarray, reduction: float) -> np.ndarray:
    """The logs of two series (2, X, Y, Z, N), after masking by (X, Y, Z) and a Gaussian blur.

    The blur is wide enough to lower white noise by the factor ``reduction``: one of σ voxels
    averages 8·(πσ²)^1.5 of them. A small floor keeps the logs finite.
    """
    width = max(np.cbrt(reduction**2 / 8) / np.sqrt(np.pi), _NARROWEST)
    smooth = np.stack([blurred(image * mask[..., None], width) for image in pair])
    return np.log(smooth + _FLOOR * np.median(pair[0][mask]))
