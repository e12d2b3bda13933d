"""Voxel grids in world space, and sampling between them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Grid:
    """A voxel grid: a 3D shape, and the (4, 4) affine from voxel indices to world RAS+ mm."""

    shape: tuple[int, ...]
    affine: np.ndarray

    @classmethod
    def centred(cls, shape: tuple[int, ...], voxel_size: float) -> "Grid":
        """An isotropic grid (``voxel_size`` in mm) along the world axes, centred on the origin."""
        affine = np.diag([voxel_size] * 3 + [1.0])
        affine[:3, 3] = -voxel_size * (np.array(shape) - 1) / 2
        return cls(shape, affine)

    @property
    def voxel_size(self) -> np.ndarray:
        """A voxel's sides (3,) in mm, along the voxel axes."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_volume(self) -> float:
        """The volume of one voxel in mm³."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def matches(self, other: "Grid") -> bool:
        """Whether two grids have the same shape, and affines that agree to about 0.01 mm."""
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=1e-2)

    def points(self) -> np.ndarray:
        """The voxel centres (X, Y, Z, 3) in world RAS+ mm."""
        return self.to_world(np.moveaxis(np.indices(self.shape), 0, -1))

    def to_world(self, voxels: np.ndarray) -> np.ndarray:
        """World RAS+ mm (..., 3) of voxel coordinates (..., 3)."""
        return transform_points(self.affine, voxels)

    def to_voxels(self, points: np.ndarray) -> np.ndarray:
        """Fractional voxel coordinates (..., 3) of world RAS+ mm (..., 3)."""
        return transform_points(np.linalg.inv(self.affine), points)

    def voxel_rows(self, points: np.ndarray) -> np.ndarray:
        """Fractional voxel coordinates (3, P) of points (..., 3) in world RAS+ mm.

        Unlike `to_voxels`, it gives a row for each axis, on which NumPy is faster.
        """
        inverse = np.linalg.inv(self.affine)
        return inverse[:3, :3] @ np.reshape(points, (-1, 3)).T + inverse[:3, 3:]

    def with_resolution(self, millimetres: float) -> "Grid":
        """A grid of cubic voxels of this size in mm, with the same axes, centre and coverage."""
        step = millimetres / self.voxel_size
        old_shape = np.array(self.shape)
        shape = np.ceil(old_shape / step - 1e-3).astype(int)
        to_old = np.diag([*step, 1.0])
        to_old[:3, 3] = (old_shape - 1) / 2 - step * (shape - 1) / 2
        return Grid(tuple(shape.tolist()), self.affine @ to_old)

    def with_shape(self, shape: Sequence[int] | np.ndarray) -> "Grid":
        """A grid of the same field of view, with this many voxels along each axis."""
        step = np.divide(self.shape, shape)
        to_old = np.diag([*step, 1.0])
        to_old[:3, 3] = (step - 1) / 2
        return Grid(tuple(map(int, shape)), self.affine @ to_old)

    def near_size(self, millimetres: np.ndarray) -> "Grid":
        """A grid of the same field of view, with voxel sides nearest to ``millimetres`` (3,)."""
        return self.with_shape(np.round(self.shape * self.voxel_size / millimetres))

    def shifted(self, millimetres: np.ndarray) -> "Grid":
        """The grid translated by a vector (3,) in world RAS+ mm."""
        affine = self.affine.copy()
        affine[:3, 3] += millimetres
        return Grid(self.shape, affine)

    def cropped(self, box: tuple[slice, ...]) -> "Grid":
        """The grid of ``image[box]``, for three slices with explicit starts and stops."""
        affine = self.affine.copy()
        affine[:3, 3] = self.to_world(np.array([side.start for side in box]))
        return Grid(tuple(side.stop - side.start for side in box), affine)

    def padded(self, margins: list[tuple[int, int]]) -> "Grid":
        """The grid enlarged by ``margins``, the voxels added before and after each axis."""
        sides = zip(margins, self.shape, strict=True)
        return self.cropped(tuple(slice(-before, size + after) for (before, after), size in sides))


def transform_points(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Apply a (4, 4) affine to points (..., 3)."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def nearest_rotation(matrices: np.ndarray) -> np.ndarray:
    """The orthogonal factor of the polar decomposition of (..., 3, 3) matrices."""
    left, _, right = np.linalg.svd(matrices)
    return left @ right


def bounding_box(mask: np.ndarray, margin: int = 0) -> tuple[slice, ...]:
    """Slices that hold all of a mask and ``margin`` voxels more, within the image."""
    return tuple(
        slice(max(int(indices.min()) - margin, 0), min(int(indices.max()) + 1 + margin, size))
        for indices, size in zip(np.nonzero(mask), mask.shape, strict=True)
    )


def along_axes(image: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply each spatial axis of a 3D or 4D image by a matrix, in float32.

    Each matrix is (new length, old length).
    """
    image = np.ascontiguousarray(image, np.float32)
    for axis, matrix in enumerate(matrices):
        before, after = image.shape[:axis], image.shape[axis + 1 :]
        lines = image.reshape(*before, image.shape[axis], -1)
        image = (matrix.astype(np.float32) @ lines).reshape(*before, len(matrix), *after)
    return image


def unmask(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Put the (V, ...) values of a mask's voxels into an image that is zero elsewhere."""
    image = np.zeros(mask.shape + values.shape[1:], values.dtype)
    image[mask] = values
    return image
