"""Interpolating a volume at voxel coordinates, many times over."""

import numpy as np
from scipy import ndimage


def spline_coefficients(volume: np.ndarray) -> np.ndarray:
    """The cubic B-spline coefficients (X, Y, Z) of a volume, in float32, for `interpolate`."""
    return ndimage.spline_filter(volume, output=np.float32, mode="mirror")


def interpolate(volume: np.ndarray, voxels: np.ndarray, order: int = 1) -> np.ndarray:
    """Values at voxel coordinates (3, ...), of an image or, if cubic, of `spline_coefficients`.

    The edge slices continue outward, since a slab may cut the brain.
    """
    within = [axis.clip(0, size - 1) for axis, size in zip(voxels, volume.shape, strict=True)]
    return ndimage.map_coordinates(volume, within, np.float32, order, "mirror", prefilter=False)
