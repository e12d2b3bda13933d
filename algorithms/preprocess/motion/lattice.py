"""The points at which volumes are compared, and the warps that map them into each volume."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from ...dwi.grids import Grid, bounding_box, nearest_rotation
from ...numerics.splines import interpolate, spline_coefficients
from .polynomials import Polynomials


@dataclass(frozen=True, eq=False)
class Warp:
    """One volume's motion and distortion: the map x ↦ pose·(x + u(x)) from the reference to it.

    x is in mm from the middle of the brain's bounding box, along the grid's axes. ``pose`` (4, 4)
    is rigid. ``distortion`` (3, K) holds the polynomial coefficients of u, in mm.
    """

    pose: np.ndarray
    distortion: np.ndarray

    @classmethod
    def identity(cls, terms: int = 4) -> "Warp":
        """The warp that moves nothing, with K = ``terms`` polynomial coefficients per axis."""
        return cls(np.eye(4), np.zeros((3, terms)))

    @property
    def pose_parameters(self) -> np.ndarray:
        """The warp's rigid pose (6,): a translation in mm, then a rotation vector in radians.

        Both are along the grid's axes, about the middle of the brain's bounding box.
        """
        return np.append(self.pose[:3, 3], Rotation.from_matrix(self.pose[:3, :3]).as_rotvec())

    def with_terms(self, terms: int) -> "Warp":
        """The same warp, padded with zeros to ``terms`` polynomial coefficients per axis."""
        room = terms - self.distortion.shape[1]
        return Warp(self.pose, np.pad(self.distortion, [(0, 0), (0, room)]))

    def after(self, other: "Warp") -> "Warp":
        """The warp that applies ``other`` first, and then this one.

        Distortions add, which holds if ``other`` is small.
        """
        return Warp(self.pose @ other.pose, self.distortion + other.distortion)

    def inverse(self) -> "Warp":
        """The inverse warp, to first order in the distortion."""
        return Warp(np.linalg.inv(self.pose), -self.distortion)

    def updated(self, step: np.ndarray) -> "Warp":
        """The warp after a step: a translation in mm, then a rotation vector in radians.

        Any entries after those six change the distortion's coefficients, in mm.
        """
        move = np.eye(4)
        move[:3, :3], move[:3, 3] = Rotation.from_rotvec(step[3:6]).as_matrix(), step[:3]
        change = step[6:].reshape(3, -1) if len(step) > 6 else 0
        return Warp(self.pose @ move, self.distortion + change)


@dataclass(frozen=True, eq=False)
class Region:
    """A box around the brain. Its frame has the grid's axes, in mm from the box's middle."""

    grid: Grid
    #: The box's middle and half its sides, in voxels.
    middle: np.ndarray
    half_size: np.ndarray

    @classmethod
    def around(cls, mask: np.ndarray, grid: Grid) -> "Region":
        """The bounding box of a mask (X, Y, Z) on ``grid``."""
        first, last = np.array([(side.start, side.stop - 1) for side in bounding_box(mask)]).T
        return cls(grid, (first + last) / 2, (last - first + 1) / 2)

    @cached_property
    def to_world(self) -> np.ndarray:
        """The (4, 4) transform from the region's frame to world RAS+ mm, which keeps lengths."""
        frame = np.eye(4)
        frame[:3, :3] = nearest_rotation(self.grid.affine[:3, :3] / self.grid.voxel_size)
        frame[:3, 3] = self.grid.to_world(self.middle)
        return frame

    @cached_property
    def from_voxels(self) -> np.ndarray:
        """The (4, 4) affine from voxel coordinates to the region's frame."""
        return np.linalg.inv(self.to_world) @ self.grid.affine

    def length(self, step: np.ndarray) -> float:
        """About how far, in RMS mm, a change of a warp moves the brain within the box.

        ``step`` is a translation (3,) in mm, a rotation vector (3,) in radians, and then any
        changes of the distortion's coefficients in mm.
        """
        lever = 0.6 * np.mean(self.half_size * self.grid.voxel_size)
        return float(np.linalg.norm([*step[:3], *lever * step[3:6], *step[6:] / 2]))


class Lattice:
    """A box of points at which volumes are compared during motion correction.

    ``axes`` holds the points' voxel coordinates along each axis of the region's grid. ``degree``
    is the total degree of the polynomials that describe a distortion on them.
    """

    def __init__(self, region: Region, axes: list[np.ndarray], degree: int) -> None:
        self.region, self.axes = region, axes
        self.shape = tuple(map(len, axes))
        self.voxels = np.array(np.meshgrid(*axes, indexing="ij"), np.float32)
        self.points = _transform(region.from_voxels, self.voxels)
        self.coordinates = tuple(
            (axis - middle) / half_size
            for axis, middle, half_size in zip(axes, region.middle, region.half_size, strict=True)
        )
        self.polynomials = Polynomials(self.coordinates, degree)

    @classmethod
    def of_voxels(cls, region: Region, degree: int) -> "Lattice":
        """The lattice of all the voxel centres of the region's grid.

        ``degree`` is the total degree of the polynomials that describe a distortion on it.
        """
        return cls(region, [np.arange(size) for size in region.grid.shape], degree)

    def displacement(self, warp: Warp) -> np.ndarray:
        """A warp's distortion (3, X, Y, Z) at the points, in mm along the region's axes."""
        return np.array([self.polynomials.field(row) for row in warp.distortion])

    def transform_points(self, warp: Warp) -> np.ndarray:
        """The voxel coordinates (3, X, Y, Z) in a volume of the lattice's points, once warped."""
        points = self.points + self.displacement(warp) if warp.distortion.any() else self.points
        return _transform(np.linalg.inv(self.region.from_voxels) @ warp.pose, points)

    def interpolator(self, image: np.ndarray, where: np.ndarray) -> Callable[[Warp], np.ndarray]:
        """A function from a warp to ``image`` (X, Y, Z) resampled through it, by cubic splines.

        The image is on the lattice. Points outside the mask ``where`` (X, Y, Z) keep their values.
        """
        splines = spline_coefficients(image)
        origin = np.array([[axis[0]] for axis in self.axes])
        pitch = np.array([[np.diff(axis).max(initial=1)] for axis in self.axes])

        def warped(warp: Warp) -> np.ndarray:
            at = (self.transform_points(warp)[:, where] - origin) / pitch
            result = image.copy()
            result[where] = interpolate(splines, at, order=3)
            return result

        return warped

    def gradient(self, image: np.ndarray) -> list[np.ndarray]:
        """An image's derivative (X, Y, Z) per mm along each axis, or 0 across a single slice."""
        sizes = self.region.grid.voxel_size
        return [
            np.gradient(image, float((axis[1] - axis[0]) * sizes[index]), axis=index)
            if len(axis) > 1
            else np.zeros_like(image)
            for index, axis in enumerate(self.axes)
        ]


def _transform(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    matrix = matrix.astype(np.float32)
    return (matrix[:3, :3] @ points.reshape(3, -1) + matrix[:3, 3:]).reshape(points.shape)
