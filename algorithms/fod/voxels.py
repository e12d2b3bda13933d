"""The voxels that a model fits, as rows of attenuations, and how they are shared out."""

from collections.abc import Callable

import numpy as np

from ..dwi.scan import Scan
from ..errors import ProcessingError
from ..numerics.threads import thread_map

#: A b0 below this share of the mask's median is noise, and dividing by it would inflate the FOD.
#: Chosen by hand.
MIN_RELATIVE_B0 = 0.2


def attenuations(scan: Scan, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The S/S0 (V, N), in float32, of the V voxels of a mask (X, Y, Z) that have signal.

    The mask of those V voxels is returned too.
    """
    mask = mask.astype(bool) & (scan.mean_b0 > 0) & (scan.mean_weighted > 0)
    if not mask.any():
        raise ProcessingError("No voxel of the mask holds any signal. Check the mask.")
    return scan.data[mask].clip(0) / unit_signal(scan, mask)[:, None], mask


def unit_signal(scan: Scan, mask: np.ndarray) -> np.ndarray:
    """The S0 (V,) that each voxel of a mask (X, Y, Z) is divided by, in signal units.

    It is the mean b0, but no less than the mean weighted signal, nor than a fifth of the mask's
    median S0.
    """
    signal = scan.data[mask].clip(0)
    is_b0 = scan.gradients.is_b0
    s0 = np.maximum(signal[:, is_b0].mean(axis=1), signal[:, ~is_b0].mean(axis=1))
    return np.maximum(s0, MIN_RELATIVE_B0 * np.median(s0))


def in_blocks(
    function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, size: int
) -> np.ndarray:
    """Apply a function on threads to ``size`` of the rows (V, ...) at a time; join the results."""
    blocks = [rows[start : start + size] for start in range(0, len(rows), size)]
    return np.concatenate(thread_map(function, blocks))
