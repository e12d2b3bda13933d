"""The steps around DiffSR weights of formats 1 and 2, which keep the results that they gave."""

import numpy as np

from ...dwi.grids import Grid
from ...dwi.sampling import regrid
from ...dwi.scan import Scan
from ..misfit import as_acquired
from .consistency import smooth_logs

#: Shares of the brain's weighted signal: above the first is fat, and it is set to the second.
#: Chosen by hand.
_FAT_THRESHOLD, _SCALP_LEVEL = 0.7, 0.25
#: The b0 of that suppressed scalp, over its weighted signal. Chosen by hand.
_SCALP_B0 = 1.25
#: Added to both sides of a ratio, as a share of the brain's signal, so that noise cannot rule it.
#: Chosen by hand.
_FLOOR = 0.05
#: Format 2's values of the settings that `consistency` explains.
_MEAN_NOISE, _ANISOTROPY_NOISE = 0.05, 0.002
_EXCESS_PER_NOISE, _MOST_EXCESS = 7, 0.15


def without_scalp(scan: Scan, mask: np.ndarray) -> np.ndarray:
    """The scan's volumes (X, Y, Z, N), with bright fat outside the brain ``mask`` darkened.

    DiffSR's format 1 weights never saw fat. Beside it, they draw stripes of false FA far into the
    brain.
    """
    weighted = scan.mean_weighted
    level = np.median(weighted[mask])
    fat = ~mask & (weighted > _FAT_THRESHOLD * level)
    dark = _SCALP_LEVEL * level * np.where(scan.gradients.is_b0, _SCALP_B0, 1).astype(np.float32)
    return np.where(fat[..., None], dark, scan.data)


def shell_factors(fine: Scan, measured: Scan, mask: np.ndarray) -> np.ndarray:
    """Factors (X, Y, Z, N) that give each super-resolved shell's mean its measured local contrast.

    They are on the fine grid, and 1 for b0 volumes. The brain ``mask`` is on the measured grid.
    """
    factors = np.ones_like(fine.data)
    for shell in measured.gradients.shells.values():
        found, true = (scan.data[..., shell].mean(axis=-1) for scan in (fine, measured))
        factor = _back_projection_factor(found, fine.grid, true, measured.grid, mask)
        factors[..., shell] = factor[..., None]
    return factors


def volume_factors(fine: Scan, measured: Scan, mask: np.ndarray, sigma: float) -> np.ndarray:
    """Factors (X, Y, Z, N) that make a fine series agree with the measured, for format 2 weights.

    They are one step of back-projection, which matches each shell's mean and then its anisotropy.
    ``sigma`` is the noise's SD in signal units, and the brain ``mask`` is on the measured grid.
    """
    predicted = np.hypot(as_acquired(fine.data, fine.grid, measured.grid), sigma)
    b0 = np.flatnonzero(measured.gradients.is_b0)
    log_factors = np.zeros_like(measured.data)
    for volumes in [b0, *measured.gradients.shells.values()]:
        pair = np.stack([measured.data[..., volumes], predicted[..., volumes]])
        means = pair.mean(axis=-1, keepdims=True)
        noise = sigma / np.median(means[0][mask]) / np.sqrt(len(volumes))
        log_factors[..., volumes] = np.subtract(*smooth_logs(means, mask, noise / _MEAN_NOISE))
        if volumes is not b0:
            logs = smooth_logs(pair, mask, noise / _ANISOTROPY_NOISE)
            seen, drawn = logs - logs.mean(axis=-1, keepdims=True)
            share = np.vdot(seen[mask], drawn[mask]) / (np.vdot(drawn[mask], drawn[mask]) + 1e-9)
            excess = min(_EXCESS_PER_NOISE * noise, _MOST_EXCESS)
            log_factors[..., volumes] += seen / share.clip(1 / (1 + excess), 1) - drawn
    return np.exp(regrid(log_factors, measured.grid, fine.grid, 3))


def _back_projection_factor(
    image: np.ndarray, fine: Grid, measured: np.ndarray, grid: Grid, mask: np.ndarray
) -> np.ndarray:
    """The factor (X, Y, Z) that gives a fine image the local contrast of the measured one.

    ``image`` and the factor are on the grid ``fine``, and ``measured`` and ``mask`` on ``grid``.
    It is one step of back-projection. The brain's overall level is left as it is, since that rests
    on the exact point spread.
    """
    floor = _FLOOR * np.median(measured[mask])
    ratio = np.log((measured + floor) / (as_acquired(image, fine, grid).clip(0) + floor))
    return np.exp(regrid(ratio - np.median(ratio[mask]), grid, fine, 3))
