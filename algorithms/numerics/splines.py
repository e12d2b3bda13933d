"""Interpolating an image at voxel coordinates, many times over.

The loops are compiled, and give what SciPy's ``map_coordinates`` does in a fifth of its time.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from .compiled import compiled


def spline_coefficients(volume: np.ndarray) -> np.ndarray:
    """The cubic B-spline coefficients (X, Y, Z) of a volume, in float32, for `interpolate`."""
    return ndimage.spline_filter(volume, output=np.float32, mode="mirror")


def interpolate(image: np.ndarray, voxels: np.ndarray, order: int = 1) -> np.ndarray:
    """Interpolate an image (X, Y, Z) at voxel coordinates (3, ...), as float32 values (...).

    ``order`` is 0 for nearest, 1 for trilinear, or 3 for cubic, where the image must hold B-spline
    coefficients. Below 3, an image (X, Y, Z, C) gives (..., C). The edge slices continue outward,
    since a slab may cut the brain.
    """
    voxels = np.asarray(voxels)
    points = _plain(voxels.reshape(3, -1), np.float32)
    if order == 3:
        return _cubic(_plain(image, np.float32), points).reshape(voxels.shape[1:])
    if order == 0:
        points = np.floor(points + np.float32(0.5))
    channels = _plain(image.reshape(*image.shape[:3], -1), np.float32)
    return _linear(channels, points).reshape(voxels.shape[1:] + image.shape[3:])


def with_gradient(
    image: np.ndarray, voxels: np.ndarray
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Trilinear values (C, P) of an image (X, Y, Z, C) at voxel coordinates (P, 3), or 0 beyond.

    A backward function comes with them. It turns a cost's gradient (C, P) in those values into its
    gradient (P, 3) in the coordinates.
    """
    values, slopes = _linear_with_slopes(_plain(image, np.float32), _plain(voxels, np.float32))
    return values, lambda upstream: _chained(slopes, _plain(upstream, np.float32))


def _plain(array: np.ndarray, dtype: type) -> np.ndarray:
    """The array as ``dtype``, C-contiguous and writable, and copied only if need be.

    Numba would compile a loop anew for each other type, layout or permission.
    """
    return np.require(array, dtype, ["C", "W", "E"])


def _cell(position: np.float32, length: int) -> tuple[int, np.float32]:
    """The index and the fraction of a voxel coordinate, once clamped to an axis of ``length``.

    The index is that of the voxel at or below it. NaN counts as 0.
    """
    within = min(position, np.float32(length - 1)) if position > 0 else np.float32(0)
    return int(within), within - np.float32(int(within))


def _mirrored(index: int, length: int) -> int:
    index = abs(index)
    return index if index < length else max(2 * length - 2 - index, 0) % length


def _weights(t: np.float32) -> tuple[np.float32, ...]:
    s = np.float32(1) - t
    sixth = np.float32(1 / 6)
    half = np.float32(0.5)
    inner = np.float32(2 / 3)
    return (
        s * s * s * sixth,
        inner - t * t * (half + half * s),
        inner - s * s * (half + half * t),
        t * t * t * sixth,
    )


@compiled(_cell)
def _linear(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    nx, ny, nz, channels = image.shape
    values = np.empty((points.shape[1], channels), np.float32)
    for p in range(len(values)):
        (i, u), (j, v) = _cell(points[0, p], nx), _cell(points[1, p], ny)
        k, w = _cell(points[2, p], nz)
        x, y, z = min(i + 1, nx - 1), min(j + 1, ny - 1), min(k + 1, nz - 1)
        for c in range(channels):
            a = image[i, j, k, c] + w * (image[i, j, z, c] - image[i, j, k, c])
            b = image[i, y, k, c] + w * (image[i, y, z, c] - image[i, y, k, c])
            d = image[x, j, k, c] + w * (image[x, j, z, c] - image[x, j, k, c])
            e = image[x, y, k, c] + w * (image[x, y, z, c] - image[x, y, k, c])
            near, far = a + v * (b - a), d + v * (e - d)
            values[p, c] = near + u * (far - near)
    return values


@compiled(_cell, _mirrored, _weights)
def _cubic(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    nx, ny, nz = image.shape
    values = np.empty(points.shape[1], np.float32)
    for p in range(len(values)):
        (i, u), (j, v) = _cell(points[0, p], nx), _cell(points[1, p], ny)
        k, w = _cell(points[2, p], nz)
        along_x, along_y, (w0, w1, w2, w3) = _weights(u), _weights(v), _weights(w)
        k0, k2, k3 = _mirrored(k - 1, nz), _mirrored(k + 1, nz), _mirrored(k + 2, nz)
        total = np.float32(0)
        for a in range(4):
            x = _mirrored(i + a - 1, nx)
            for b in range(4):
                y = _mirrored(j + b - 1, ny)
                line = w0 * image[x, y, k0] + w1 * image[x, y, k]
                line += w2 * image[x, y, k2] + w3 * image[x, y, k3]
                total += along_x[a] * along_y[b] * line
        values[p] = total
    return values


@compiled()
def _linear_with_slopes(image: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    nx, ny, nz, channels = image.shape
    values = np.zeros((channels, len(points)), np.float32)
    slopes = np.zeros((len(points), channels, 3), np.float32)
    for p in range(len(points)):
        x, y, z = points[p, 0], points[p, 1], points[p, 2]
        if not (0 <= x < nx - 1 and 0 <= y < ny - 1 and 0 <= z < nz - 1):
            continue
        i, j, k = int(x), int(y), int(z)
        u, v, w = x - np.float32(i), y - np.float32(j), z - np.float32(k)
        for c in range(channels):
            a, b = image[i, j, k, c], image[i, j + 1, k, c]
            d, e = image[i + 1, j, k, c], image[i + 1, j + 1, k, c]
            da, db = image[i, j, k + 1, c] - a, image[i, j + 1, k + 1, c] - b
            dd, de = image[i + 1, j, k + 1, c] - d, image[i + 1, j + 1, k + 1, c] - e
            a, b, d, e = a + w * da, b + w * db, d + w * dd, e + w * de
            near, far = a + v * (b - a), d + v * (e - d)
            rise_near, rise_far = da + v * (db - da), dd + v * (de - dd)
            values[c, p] = near + u * (far - near)
            slopes[p, c, 0] = far - near
            slopes[p, c, 1] = b - a + u * (e - d - b + a)
            slopes[p, c, 2] = rise_near + u * (rise_far - rise_near)
    return values, slopes


@compiled()
def _chained(slopes: np.ndarray, upstream: np.ndarray) -> np.ndarray:
    gradient = np.zeros((len(slopes), 3), np.float32)
    for p in range(len(slopes)):
        for c in range(len(upstream)):
            for axis in range(3):
                gradient[p, axis] += slopes[p, c, axis] * upstream[c, p]
    return gradient
