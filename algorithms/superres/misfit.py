"""How well a fine series explains the one that was measured, and a step toward that."""

import numpy as np
from scipy import ndimage

from ..dwi.grids import Grid
from ..dwi.sampling import FWHM_PER_SIGMA, regrid
from ..dwi.scan import Scan

#: Added to both sides of a ratio, as a share of the brain's signal, so that noise cannot rule it.
#: Chosen by hand.
_FLOOR = 0.05


def as_acquired(
    image: np.ndarray, fine: Grid, grid: Grid, resolution: np.ndarray | None = None
) -> np.ndarray:
    """A 3D or 4D image on a coarser grid, with a Gaussian point spread.

    That is one voxel of the grid wide, or else the ``resolution`` (3,) in mm.
    """
    width = grid.voxel_size if resolution is None else resolution
    added = np.sqrt(((width / fine.voxel_size) ** 2 - 1).clip(0))
    blurred = ndimage.gaussian_filter(image, added / FWHM_PER_SIGMA, axes=(0, 1, 2))
    return regrid(blurred, fine, grid, 3)


def back_projection_factor(
    image: np.ndarray, fine: Grid, measured: np.ndarray, grid: Grid, mask: np.ndarray
) -> np.ndarray:
    """The factor (X, Y, Z) that gives a fine image the local contrast of the measured one.

    It is one step of back-projection. The brain's overall level is left as it is, since that rests
    on the exact point spread.
    """
    floor = _FLOOR * np.median(measured[mask])
    ratio = np.log((measured + floor) / (as_acquired(image, fine, grid).clip(0) + floor))
    return np.exp(regrid(ratio - np.median(ratio[mask]), grid, fine, 3))


def misfit(fine: Scan, measured: Scan, mask: np.ndarray) -> np.ndarray:
    """The RMS difference over volumes (X, Y, Z), in percent of the brain's median b0."""
    blurred = as_acquired(fine.data, fine.grid, measured.grid, measured.resolution)
    difference = (blurred - measured.data) / np.median(measured.mean_b0[mask])
    return 100 * np.sqrt(np.mean(difference**2, axis=-1)) * mask
