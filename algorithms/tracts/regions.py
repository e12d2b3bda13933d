"""Regions of the template, in MNI millimetres.

``touches(points, reach)`` tells which voxels meet a region, from their centres (..., 3) in the
template and half their width. A region thinner than a voxel therefore leaves no gap.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

_MIRROR = np.array([-1, 1, 1])


@dataclass(frozen=True, eq=False)
class Box:
    """``corners`` (2, 3) are opposite, and may be infinite."""

    corners: np.ndarray

    def touches(self, points: np.ndarray, reach: float) -> np.ndarray:
        inside = np.ones(points.shape[:-1], bool)
        for axis, (low, high) in enumerate(np.sort(self.corners, axis=0).T):
            inside &= (points[..., axis] >= low - reach) & (points[..., axis] <= high + reach)
        return inside

    @property
    def x_range(self) -> np.ndarray:
        return self.corners[:, 0]

    def mirrored(self) -> "Box":
        return Box(self.corners * _MIRROR)


@dataclass(frozen=True, eq=False)
class Ball:
    centre: np.ndarray
    radius: float

    def touches(self, points: np.ndarray, reach: float) -> np.ndarray:
        squares = sum((points[..., axis] - self.centre[axis]) ** 2 for axis in range(3))
        return np.asarray(squares <= (self.radius + reach) ** 2)

    @property
    def x_range(self) -> np.ndarray:
        return self.centre[0] + np.array([-self.radius, self.radius])

    def mirrored(self) -> "Ball":
        return Ball(self.centre * _MIRROR, self.radius)


@dataclass(frozen=True, eq=False)
class Mask:
    """The voxels of the image ``source``: their ``centres`` (V, 3) and their width."""

    centres: np.ndarray
    voxel_size: float
    source: Path

    def touches(self, points: np.ndarray, reach: float) -> np.ndarray:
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
        return np.percentile(self.centres[:, 0], [0, 100])

    def mirrored(self) -> "Mask":
        return replace(self, centres=self.centres * _MIRROR)


Region = Box | Ball | Mask


@dataclass(frozen=True, eq=False)
class Definition:
    """What makes a streamline part of a bundle. ``hemisphere`` is ``L``, ``R`` or None.

    It joins the two ``ends``, if there are any, and passes every region of ``through`` on the
    way. It touches nothing in ``avoid``, and stops where it leaves the union of ``within``.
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
        return f"{self.name} {self.hemisphere}" if self.hemisphere else self.name

    @property
    def mask_files(self) -> set[Path]:
        regions = self.ends + self.through + self.avoid + self.within
        return {region.source for region in regions if isinstance(region, Mask)}

    def on_the_left(self) -> "Definition":
        """The mirror image of a definition for the right hemisphere."""
        ends, through, avoid, within = (
            tuple(region.mirrored() for region in regions)
            for regions in (self.ends, self.through, self.avoid, self.within)
        )
        return Definition(self.name, "L", ends, through, avoid, within, self.min_length)
