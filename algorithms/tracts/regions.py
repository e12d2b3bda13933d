"""Regions of the template, in MNI millimetres.

``touches(points, reach)`` tells which voxels meet a region, from their centres (..., 3) in the
template and half their width. A region thinner than a voxel therefore leaves no gap.
"""

import hashlib
import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

_MIRROR = np.array([-1, 1, 1])


@dataclass(frozen=True, eq=False)
class Box:
    """A box along the template's axes, between opposite ``corners`` (2, 3) in MNI mm.

    The corners may be infinite.
    """

    corners: np.ndarray

    def touches(self, points: np.ndarray, reach: float) -> np.ndarray:
        """Whether each MNI point (..., 3) is within ``reach`` mm of the box on every axis."""
        inside = np.ones(points.shape[:-1], bool)
        for axis, (low, high) in enumerate(np.sort(self.corners, axis=0).T):
            inside &= (points[..., axis] >= low - reach) & (points[..., axis] <= high + reach)
        return inside

    @property
    def x_range(self) -> np.ndarray:
        """The x (2,) of the box's two sides in MNI mm, in either order."""
        return self.corners[:, 0]

    def mirrored(self) -> "Box":
        """The box's mirror image in the template's midline, x = 0."""
        return Box(self.corners * _MIRROR)


@dataclass(frozen=True, eq=False)
class Ball:
    """A solid sphere in the template, with its ``centre`` (3,) and ``radius`` in MNI mm."""

    centre: np.ndarray
    radius: float

    def touches(self, points: np.ndarray, reach: float) -> np.ndarray:
        """Whether each point (..., 3) in MNI mm is within ``reach`` mm of the ball."""
        squares = sum((points[..., axis] - self.centre[axis]) ** 2 for axis in range(3))
        return np.asarray(squares <= (self.radius + reach) ** 2)

    @property
    def x_range(self) -> np.ndarray:
        """The ball's lowest and highest x (2,), in MNI mm."""
        return self.centre[0] + np.array([-self.radius, self.radius])

    def mirrored(self) -> "Ball":
        """The ball's mirror image in the template's midline, x = 0."""
        return Ball(self.centre * _MIRROR, self.radius)


@dataclass(frozen=True, eq=False)
class Mask:
    """A template region made of voxels: their ``centres`` (V, 3) and ``voxel_size``, in MNI mm.

    ``source`` is the mask image that they were read from.
    """

    centres: np.ndarray
    voxel_size: float
    source: Path

    def touches(self, points: np.ndarray, reach: float) -> np.ndarray:
        """Whether each point (..., 3) in MNI mm is within ``reach`` mm of a mask voxel's centre.

        The distance is taken on each axis, and the reach is at least half a voxel of the mask.
        """
        from scipy.spatial import KDTree

        reach = max(reach, self.voxel_size / 2) + 1e-3
        bounds = Box(np.array([self.centres.min(axis=0), self.centres.max(axis=0)]))
        near = bounds.touches(points, reach)
        distance, _ = KDTree(self.centres).query(
            points[near], p=np.inf, distance_upper_bound=reach
        )
        near[near.copy()] = np.isfinite(distance)
        return near

    @property
    def x_range(self) -> np.ndarray:
        """The lowest and highest x (2,) of the mask's voxel centres, in MNI mm."""
        return np.percentile(self.centres[:, 0], [0, 100])

    def mirrored(self) -> "Mask":
        """The mask's mirror image in the template's midline, x = 0."""
        return replace(self, centres=self.centres * _MIRROR)


Region = Box | Ball | Mask


@dataclass(frozen=True, eq=False)
class Definition:
    """A bundle's definition: the regions in MNI space that its streamlines must meet and avoid.

    A streamline joins the two ``ends``, if there are any, and passes every region of ``through``.
    It touches nothing in ``avoid``, and stops where it leaves the union of ``within``.
    ``min_length`` is in mm, and ``hemisphere`` is ``L``, ``R`` or None.
    """

    name: str
    hemisphere: str | None = None
    ends: tuple[Region, ...] = ()
    through: tuple[Region, ...] = ()
    avoid: tuple[Region, ...] = ()
    within: tuple[Region, ...] = ()
    min_length: float = 0.0

    @property
    def label(self) -> str:
        """The bundle's name and any hemisphere, such as ``Fornix L``."""
        return f"{self.name} {self.hemisphere}" if self.hemisphere else self.name

    @property
    def digest(self) -> str:
        """A key for the bundle's definition: its label, and a hash of its regions and length."""
        roles = [
            [_numbers(region) for region in regions]
            for regions in (self.ends, self.through, self.avoid, self.within)
        ]
        content = json.dumps([roles, float(self.min_length)]).encode()
        return f"{self.label} {hashlib.sha256(content).hexdigest()[:12]}"

    @property
    def mask_files(self) -> set[Path]:
        """The mask images that the definition's regions were read from."""
        regions = self.ends + self.through + self.avoid + self.within
        return {region.source for region in regions if isinstance(region, Mask)}

    def on_the_left(self) -> "Definition":
        """The left bundle's definition, made by mirroring this right one's regions in x = 0."""
        ends, through, avoid, within = (
            tuple(region.mirrored() for region in regions)
            for regions in (self.ends, self.through, self.avoid, self.within)
        )
        return Definition(self.name, "L", ends, through, avoid, within, self.min_length)


def _numbers(region: Region) -> list:
    """A region's corners, centres and sizes as lists to hash, rounded to 0.01 mm, with −0 as 0."""
    values = (value for value in vars(region).values() if not isinstance(value, Path))
    return [(np.round(value, 2) + 0.0).tolist() for value in values]
