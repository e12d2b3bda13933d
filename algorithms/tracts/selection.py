"""Picking a bundle's streamlines by its regions, and pruning the outliers."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from ..dwi.grids import Grid
from .regions import Definition, Region

_START, _END, _AVOID, _FIRST_WAYPOINT = 1, 2, 4, 8
#: An outlier leaves the bundle's core by more than this Mahalanobis distance somewhere. Chosen by
#: hand.
_OUTLIER_DISTANCE = 4.0
#: Added to the spread (mm), so that a tight bundle is not pruned to a thread. Chosen by hand.
_MIN_SPREAD = 1.5
#: The nodes at which streamlines are compared, and how often the core is estimated. Chosen by
#: hand.
_PRUNING_NODES, _PRUNING_ROUNDS = 20, 3


class Selector:
    """A bundle's definition drawn on a scan's grid, to pick streamlines (P, 3) in world RAS+ mm.

    ``in_template`` (X, Y, Z, 3) is where each voxel lies in the template, in MNI mm. ``seeds`` and
    ``within`` (X, Y, Z) are the masks in which streamlines may start and run. ``flags``
    (X, Y, Z) has a bit for each region, and a streamline must touch the ``required`` ones alone.
    """

    def __init__(self, definition: Definition, grid: Grid, in_template: np.ndarray) -> None:
        def union(regions: Iterable[Region]) -> np.ndarray:
            voxels = np.zeros(grid.shape, bool)
            for region in regions:
                voxels |= region.touches(in_template, grid.voxel_size.max() / 2)
            return voxels

        self._definition, self._grid = definition, grid
        self.flags = union(definition.avoid) * np.uint16(_AVOID)
        ends = dict(zip((_START, _END), definition.ends, strict=False))
        through = {_FIRST_WAYPOINT << i: region for i, region in enumerate(definition.through)}
        for flag, region in (ends | through).items():
            self.flags |= union([region]) * np.uint16(flag)
        self.required = sum(ends | through)

        self.within = union(definition.within) if definition.within else np.ones(grid.shape, bool)
        self.seeds = self.within & (self.flags & _AVOID == 0)
        if self.required:
            self.seeds &= self.flags & sum(through or ends) > 0

    def select(self, streamlines: list[np.ndarray]) -> list[np.ndarray]:
        """The streamlines that meet the bundle's definition, each (P, 3) in world RAS+ mm.

        If the bundle has end regions, each is cut and oriented to run from the first to the
        second.
        """
        if not streamlines:
            return []
        selected = []
        for points, own in zip(streamlines, self._flags_along(streamlines), strict=True):
            if np.bitwise_or.reduce(own) != self.required:
                continue
            if self._definition.ends:
                span = _between_ends(own)
                points, own = points[span], own[span]
            complete = len(points) > 1 and np.bitwise_or.reduce(own) == self.required
            if complete and _length(points) >= self._definition.min_length:
                selected.append(points)
        return selected

    def trunks(self, streamlines: list[np.ndarray]) -> list[np.ndarray]:
        """Each streamline's part (P, 3) between the bundle's two end regions, in world RAS+ mm.

        If the bundle has no end regions, the streamlines stay whole.
        """
        trunks = []
        for points, flags in zip(streamlines, self._flags_along(streamlines), strict=True):
            between = np.flatnonzero(flags & (_START | _END) == 0)
            trunks.append(points[between[0] : between[-1] + 1] if len(between) > 1 else points)
        return trunks

    def _flags_along(self, streamlines: list[np.ndarray]) -> list[np.ndarray]:
        flags = self.flags.ravel()[voxel_indices(np.concatenate(streamlines), self._grid)]
        return [flags[a:b] for a, b in pairwise(np.cumsum([0, *map(len, streamlines)]).tolist())]


def voxel_indices(points: np.ndarray, grid: Grid) -> np.ndarray:
    """The flat index (P,) of the grid's voxel nearest to each point (P, 3) in world RAS+ mm."""
    voxels = np.rint(grid.voxel_rows(points)).astype(int)
    return np.ravel_multi_index(tuple(voxels), grid.shape, mode="clip")


def _length(points: np.ndarray) -> float:
    steps = points[1:] - points[:-1]
    return float(np.sqrt(np.einsum("px,px->p", steps, steps)).sum())


def _between_ends(flags: np.ndarray) -> slice:
    """The slice of a streamline's points that runs from a bundle's start region to its end region.

    ``flags`` (P,) has a bit for each region that a point lies in. The slice takes the shortest
    stretch between the two, and extends it for as long as it stays inside them.
    """
    first, last = (flags & _START).nonzero()[0], (flags & _END).nonzero()[0]
    i, j = divmod(int(np.abs(first[:, None] - last).argmin()), len(last))
    start = int(first[i])
    end = int(last[j])
    along = flags.tolist()
    sense = 1 if start <= end else -1
    while 0 <= start - sense < len(along) and along[start - sense] & _START:
        start -= sense
    while 0 <= end < len(along) and along[end] & _END:
        end += sense
    return slice(start, end if end >= 0 else None, sense)


def nodes(streamlines: list[np.ndarray], count: int) -> np.ndarray:
    """Each of S streamlines resampled to ``count`` evenly spaced points, as (S, count, 3)."""
    points = np.concatenate(streamlines)
    ends = np.cumsum([*map(len, streamlines)])
    # One running distance serves them all, as no node falls between two streamlines.
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    distance = np.r_[0, np.cumsum(steps + 1e-9, dtype=float)]
    wanted = np.linspace(distance[np.r_[0, ends[:-1]]], distance[ends - 1], count, axis=1)
    return np.stack([np.interp(wanted, distance, along) for along in points.T], axis=-1)


def oriented(streamlines: list[np.ndarray]) -> list[np.ndarray]:
    """The streamlines, with some reversed so that all run the same way.

    That is rightward, forward or upward, whichever the bundle does most.
    """
    chords = np.array([points[-1] - points[0] for points in streamlines])
    axis = np.linalg.eigh(chords.T @ chords)[1][:, -1]
    forward = chords @ axis * axis[np.abs(axis).argmax()] >= 0
    return [
        points[:: 1 if keep else -1] for points, keep in zip(streamlines, forward, strict=True)
    ]


def prune(streamlines: list[np.ndarray]) -> list[np.ndarray]:
    """The streamlines, each (P, 3) in mm, without those that stray from the bundle's core.

    One strays if it lies beyond a Mahalanobis distance of 4 at any of 20 nodes. They must all run
    one way.
    """
    points = nodes(streamlines, _PRUNING_NODES)
    kept = np.ones(len(points), bool)
    for _ in range(_PRUNING_ROUNDS):
        offsets = points - points[kept].mean(axis=0)
        covariance = np.einsum("sni,snj->nij", offsets[kept], offsets[kept]) / kept.sum()
        precision = np.linalg.inv(covariance + _MIN_SPREAD**2 * np.eye(3))
        squared = np.einsum("sni,nij,snj->sn", offsets, precision, offsets)
        kept &= squared.max(axis=1) <= _OUTLIER_DISTANCE**2
        if not kept.any():
            break
    return [streamlines[index] for index in np.flatnonzero(kept)]
