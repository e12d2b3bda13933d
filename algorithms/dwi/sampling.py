"""Spline interpolation of images at world points."""

from functools import cache

import numpy as np
from scipy import ndimage, sparse
from scipy.interpolate import BSpline, make_interp_spline

from ..numerics.splines import interpolate, spline_coefficients
from ..numerics.threads import thread_map
from .grids import Grid, along_axes

#: Of a Gaussian.
FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def sample(image: np.ndarray, grid: Grid, points: np.ndarray, order: int = 1) -> np.ndarray:
    """Values (...) or (..., N) in float32 of a 3D or 4D image, at world RAS+ mm (..., 3).

    ``order`` is the spline's: 0, 1 or 3. The image extends to the outer faces of its voxels, and
    is zero beyond them.
    """
    voxels = grid.voxel_rows(points)
    last = np.array(grid.shape)[:, None] - 1.0
    inside = np.all((voxels >= -0.5) & (voxels <= last + 0.5), axis=0)
    # Within half a voxel of a face, the image is mirrored in the centres of its edge voxels.
    voxels = last - np.abs(last - np.abs(np.where(inside, voxels, 0)))
    if order == 0:
        values = image[tuple((voxels + 0.5).astype(np.intp))].astype(np.float32)
    elif order == 1:
        values = interpolate(image, voxels)
    else:
        volumes = np.moveaxis(image.reshape(*grid.shape, -1), 3, 0)
        each = thread_map(lambda one: interpolate(spline_coefficients(one), voxels, 3), volumes)
        values = np.stack(each, axis=-1)
    values[~inside] = 0
    return values.reshape(np.shape(points)[:-1] + image.shape[3:])


def sample_held(image: np.ndarray, grid: Grid, points: np.ndarray) -> np.ndarray:
    """Trilinear values (...) or (..., N) of a 3D or 4D image, at world RAS+ mm (..., 3).

    Beyond the grid, the values at its faces continue, as suits a displacement field.
    """
    values = interpolate(image, grid.voxel_rows(points))
    return values.reshape(np.shape(points)[:-1] + image.shape[3:])


def interpolation_matrix(points: np.ndarray, grid: Grid) -> sparse.csr_array:
    """The sparse (P, X·Y·Z) matrix that interpolates a flat image trilinearly at points.

    The ``points`` (P, 3) are in world RAS+ mm. The image counts as 0 beyond its grid.
    """
    weights, columns, inside = np.array([1.0]), np.array([0]), np.array([True])
    for along, length in zip(grid.voxel_rows(points), grid.shape, strict=True):
        ends = np.floor(along).astype(int) + np.array([[0], [1]])
        weights = weights[..., None, :] * (1 - np.abs(along - ends))
        columns = columns[..., None, :] * length + ends
        inside = inside[..., None, :] & (ends >= 0) & (ends < length)
    weights, columns, inside = (each.reshape(8, -1).T for each in (weights, columns, inside))
    starts = np.r_[0, inside.sum(axis=1).cumsum()]
    shape = (len(points), int(np.prod(grid.shape)))
    return sparse.csr_array((weights[inside], columns[inside], starts), shape)


def resample(image: np.ndarray, grid: Grid, target: Grid, order: int = 1) -> np.ndarray:
    """A 3D or 4D image, interpolated onto another grid of the same world space."""
    return sample(image, grid, target.points(), order)


def resample_mask(mask: np.ndarray, grid: Grid, target: Grid) -> np.ndarray:
    """A mask (X, Y, Z) on another grid: true where trilinear interpolation gives half or more."""
    return resample(mask, grid, target) >= 0.5


def regrid_mask(mask: np.ndarray, grid: Grid, target: Grid) -> np.ndarray:
    """A mask (X, Y, Z) resampled from ``grid`` to a ``target`` grid with parallel axes.

    It is true where trilinear interpolation gives half or more, and is mirrored beyond its faces.
    """
    return regrid(mask, grid, target, 1) >= 0.5 - 1e-4


def regrid(
    image: np.ndarray, grid: Grid, target: Grid, order: int, blur: np.ndarray | None = None
) -> np.ndarray:
    """Resample a 3D or 4D image to a grid with parallel axes, by one matrix product per axis.

    ``order`` is the spline's. The result is float32, and mirrors the image beyond its faces.
    ``blur`` (3,) is the σ, in the image's voxels, of a Gaussian that comes first.
    """
    to_source = np.linalg.inv(grid.affine) @ target.affine
    if not np.allclose(to_source[:3, :3], np.diag(to_source.diagonal()[:3]), atol=1e-4):
        raise ValueError("the two grids' axes must be parallel")
    positions = (
        to_source[axis, axis] * np.arange(length) + to_source[axis, 3]
        for axis, length in enumerate(target.shape)
    )
    pairs = zip(grid.shape, positions, strict=True)
    matrices = [spline_matrix(length, at, order) for length, at in pairs]
    if blur is not None:
        matrices = [
            m @ gaussian_matrix(m.shape[1], s) for m, s in zip(matrices, blur, strict=True)
        ]
    return along_axes(image, matrices)


def blurred(image: np.ndarray, sigmas: np.ndarray | float) -> np.ndarray:
    """An image under a Gaussian blur of its first three axes, in float32.

    It gives what SciPy's ``gaussian_filter`` does, far faster.

    ``sigmas`` are in voxels: one for all axes, or (3,).
    """
    pairs = zip(image.shape[:3], np.broadcast_to(sigmas, 3), strict=True)
    return along_axes(image, [gaussian_matrix(length, sigma) for length, sigma in pairs])


def gaussian_matrix(length: int, sigma: float) -> np.ndarray:
    """The (length, length) weights that blur a line by ``sigma`` voxels, mirrored at its ends."""
    return ndimage.gaussian_filter(np.eye(length, dtype=np.float32), [sigma, 0])


def spline_matrix(length: int, positions: np.ndarray, order: int = 3) -> np.ndarray:
    """The (..., length) weights that interpolate a line at ``positions`` (...) in voxels.

    The line is mirrored at its outer faces.
    """
    weights = _impulse_splines(length, order)(positions)
    # The far tails would be subnormal in float32, which is slow to multiply.
    return np.where(np.abs(weights) > 1e-9, weights, 0).astype(np.float32)


@cache
def _impulse_splines(length: int, order: int) -> BSpline:
    impulses = np.eye(length)
    period = np.concatenate([impulses, impulses[::-1], impulses[:1]])
    spline = make_interp_spline(np.arange(len(period)), period, order, bc_type="periodic")
    return BSpline(spline.t, spline.c, order, extrapolate="periodic")
