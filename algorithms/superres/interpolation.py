"""Spline interpolation of a scan onto a finer grid with the same axes."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from ..dwi.grids import Grid
from ..dwi.scan import Scan


def cubic(scan: Scan, mask: np.ndarray, target: Grid, options: object = None) -> Scan:
    return Scan(regrid(scan.data, scan.grid, target, 3).clip(0), target.affine, scan.gradients)


def trilinear(scan: Scan, mask: np.ndarray, target: Grid, options: object = None) -> Scan:
    return Scan(regrid(scan.data, scan.grid, target, 1), target.affine, scan.gradients)


def regrid_mask(mask: np.ndarray, grid: Grid, target: Grid) -> np.ndarray:
    return regrid(mask, grid, target, 1) >= 0.5 - 1e-4


def regrid(image: np.ndarray, grid: Grid, target: Grid, order: int) -> np.ndarray:
    """A 3D or 4D image on a grid with parallel axes, by one matrix product per axis."""
    to_source = np.linalg.inv(grid.affine) @ target.affine
    if not np.allclose(to_source[:3, :3], np.diag(to_source.diagonal()[:3]), atol=1e-4):
        raise ValueError("the two grids' axes must be parallel")
    positions = (
        to_source[axis, axis] * np.arange(length) + to_source[axis, 3]
        for axis, length in enumerate(target.shape)
    )
    pairs = zip(grid.shape, positions, strict=True)
    return along_axes(image, [spline_matrix(length, at, order) for length, at in pairs])


def along_axes(image: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """A 3D or 4D image in float32, with one (new length, old length) matrix on each axis."""
    image = np.ascontiguousarray(image, np.float32)
    for axis, matrix in enumerate(matrices):
        before, after = image.shape[:axis], image.shape[axis + 1 :]
        lines = image.reshape(*before, image.shape[axis], -1)
        image = (matrix.astype(np.float32) @ lines).reshape(*before, len(matrix), *after)
    return image


def spline_matrix(length: int, positions: np.ndarray, order: int = 3) -> np.ndarray:
    """The (..., length) weights that interpolate a line, mirrored at its outer faces."""
    weights = _impulse_splines(length, order)(positions)
    # The far tails would be subnormal in float32, which is slow to multiply.
    return np.where(np.abs(weights) > 1e-9, weights, 0).astype(np.float32)


@cache
def _impulse_splines(length: int, order: int) -> BSpline:
    impulses = np.eye(length)
    period = np.concatenate([impulses, impulses[::-1], impulses[:1]])
    spline = make_interp_spline(np.arange(len(period)), period, order, bc_type="periodic")
    return BSpline(spline.t, spline.c, order, extrapolate="periodic")
