"""Spline interpolation of images at world points."""

import numpy as np
from scipy import ndimage

from ..threads import thread_map
from .grids import Grid

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def sample(image: np.ndarray, grid: Grid, points: np.ndarray, order: int = 1) -> np.ndarray:
    """Values of a 3D or 4D image at world points (..., 3), in float32.

    The image extends to the outer faces of its voxels, and is zero beyond them.
    """
    voxels = grid.to_voxels(points)
    inside = np.all((voxels >= -0.5) & (voxels <= np.array(grid.shape) - 0.5), axis=-1)
    coordinates = voxels[inside].T
    volumes = np.asarray(image, np.float32).reshape(*grid.shape, -1)

    def interpolate(volume: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(volume, coordinates, order=order, mode="mirror")

    values = np.zeros((*inside.shape, volumes.shape[3]), np.float32)
    values[inside] = np.stack(thread_map(interpolate, np.moveaxis(volumes, 3, 0)), axis=-1)
    return values if image.ndim == 4 else values[..., 0]


def resample(image: np.ndarray, grid: Grid, target: Grid, order: int = 1) -> np.ndarray:
    """A 3D or 4D image on another grid of the same world space."""
    return sample(image, grid, target.points(), order)


def resample_mask(mask: np.ndarray, grid: Grid, target: Grid) -> np.ndarray:
    return resample(mask, grid, target) >= 0.5
