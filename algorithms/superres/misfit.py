"""How well a fine series explains the one that was measured."""

import numpy as np
from scipy import ndimage

from ..dwi.grids import Grid
from ..dwi.scan import Scan
from ..simulate.scanner import FWHM_PER_SIGMA
from .interpolation import regrid


def as_acquired(fine: Scan, grid: Grid) -> np.ndarray:
    """The volumes on a coarser grid, with a Gaussian point spread one of its voxels wide."""
    added = np.sqrt(((grid.voxel_size / fine.grid.voxel_size) ** 2 - 1).clip(0))
    blurred = ndimage.gaussian_filter(fine.data, [*added / FWHM_PER_SIGMA, 0])
    return regrid(blurred, fine.grid, grid, 3)


def misfit(fine: Scan, measured: Scan, mask: np.ndarray) -> np.ndarray:
    """The RMS difference over volumes (X, Y, Z), in percent of the brain's median b0."""
    difference = (as_acquired(fine, measured.grid) - measured.data) / np.median(
        measured.mean_b0[mask]
    )
    return 100 * np.sqrt(np.mean(difference**2, axis=-1)) * mask
