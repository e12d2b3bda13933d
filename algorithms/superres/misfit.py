"""How well a fine series explains the one that was measured."""

import numpy as np

from ..dwi.grids import Grid
from ..dwi.sampling import FWHM_PER_SIGMA, regrid
from ..dwi.scan import Scan


def as_acquired(
    image: np.ndarray, fine: Grid, grid: Grid, resolution: np.ndarray | None = None
) -> np.ndarray:
    """A 3D or 4D image on the grid ``fine``, blurred and resampled to the coarser ``grid``.

    The total point spread is Gaussian. Its FWHM is one voxel of ``grid``, or else ``resolution``
    (3,) in mm.
    """
    width = grid.voxel_size if resolution is None else resolution
    added = np.sqrt(((width / fine.voxel_size) ** 2 - 1).clip(0))
    return regrid(image, fine, grid, 3, added / FWHM_PER_SIGMA)


def misfit(fine: Scan, measured: Scan, mask: np.ndarray) -> np.ndarray:
    """A map (X, Y, Z) of the RMS difference over volumes between a fine series and the measured.

    The fine series is first blurred and sampled as acquired. The map is on the measured grid, in
    percent of the median b0 in the ``mask``, and 0 outside it.
    """
    blurred = as_acquired(fine.data, fine.grid, measured.grid, measured.resolution)
    difference = (blurred - measured.data) / np.median(measured.mean_b0[mask])
    return 100 * np.sqrt(np.mean(difference**2, axis=-1)) * mask
