"""Picking a bundle's streamlines by its regions, and pruning the outliers."""

from collections.abc import Iterable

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
    """A definition, drawn on a scan's grid. Streamlines are (P, 3), in world RAS+ mm.

    ``in_template`` (X, Y, Z, 3) is where each voxel lies in the template, in MNI mm. ``seeds`` and
    ``within`` (X, Y, Z) are the masks in which streamlines may start and run.
    """

    def __init__(self, definition: Definition, grid: Grid, in_template: np.ndarray) -> None:
        def union(regions: Iterable[Region]) -> np.ndarray:
            voxels = np.zeros(grid.shape, bool)
            for region in regions:
                voxels |= region.touches(in_template, grid.voxel_size.max() / 2)
            return voxels

        self._definition, self._grid = definition, grid
        self._flags = union(definition.avoid) * np.uint16(_AVOID)
        ends = dict(zip((_START, _END), definition.ends, strict=False))
        through = {_FIRST_WAYPOINT << i: region for i, region in enumerate(definition.through)}
        for flag, region in (ends | through).items():
            self._flags |= union([region]) * np.uint16(flag)
        self._required = sum(ends | through)

        self.within = union(definition.within) if definition.within else np.ones(grid.shape, bool)
        self.seeds = self.within & (self._flags & _AVOID == 0)
        if self._required:
            self.seeds &= self._flags & sum(through or ends) > 0

    def select(self, streamlines: list[np.ndarray]) -> list[np.ndarray]:
        """Those that meet the definition, cut to run from its first end to its second."""
        from dipy.tracking.streamline import length

        if not streamlines:
            return []
        flags = self._flags.ravel()[voxel_indices(np.concatenate(streamlines), self._grid)]
        starts = np.cumsum([0, *map(len, streamlines)])
        touched = np.bitwise_or.reduceat(flags, starts[:-1])
        selected = []
        for index in np.flatnonzero(touched == self._required):
            points, own = streamlines[index], flags[starts[index] : starts[index + 1]]
            if self._definition.ends:
                span = _between_ends(own)
                points, own = points[span], own[span]
            complete = len(points) > 1 and np.bitwise_or.reduce(own) == self._required
            if complete and length(points) >= self._definition.min_length:
                selected.append(points)
        return selected

    def trunk(self, points: np.ndarray) -> np.ndarray:
        """The part of a selected streamline between the ends, or all if there are none."""
        flags = self._flags.ravel()[voxel_indices(points, self._grid)]
        between = np.flatnonzero(flags & (_START | _END) == 0)
        return points[between[0] : between[-1] + 1] if len(between) > 1 else points


def voxel_indices(points: np.ndarray, grid: Grid) -> np.ndarray:
    """The flat index (P,) of the grid's voxel nearest to each point (P, 3) in world RAS+ mm."""
    voxels = np.rint(grid.to_voxels(points)).astype(int)
    return np.ravel_multi_index(tuple(voxels.T), grid.shape, mode="clip")


def _between_ends(flags: np.ndarray) -> np.ndarray:
    """The indices of the shortest way from start to end, and onward while inside those regions."""
    first, last = np.flatnonzero(flags & _START), np.flatnonzero(flags & _END)
    i, j = np.unravel_index(np.abs(first[:, None] - last).argmin(), (len(first), len(last)))
    start, end, order = first[i], last[j], np.arange(len(flags))
    if start > end:
        start, end, order = order[-1] - start, order[-1] - end, order[::-1]
    before = np.flatnonzero(flags[order[:start]] & _START == 0)
    after = end + np.flatnonzero(flags[order[end:]] & _END == 0)
    return order[before.max(initial=-1) + 1 : after.min(initial=len(flags))]


def nodes(streamlines: list[np.ndarray], count: int) -> np.ndarray:
    """(S, count, 3) points, evenly spaced along each streamline."""
    from dipy.tracking.streamline import set_number_of_points

    return np.array(set_number_of_points(streamlines, nb_points=count))


def oriented(streamlines: list[np.ndarray]) -> list[np.ndarray]:
    """All running the same way: rightward, forward or upward, whichever the bundle does most."""
    chords = np.array([points[-1] - points[0] for points in streamlines])
    axis = np.linalg.eigh(chords.T @ chords)[1][:, -1]
    forward = chords @ axis * axis[np.abs(axis).argmax()] >= 0
    return [
        points[:: 1 if keep else -1] for points, keep in zip(streamlines, forward, strict=True)
    ]


def prune(streamlines: list[np.ndarray]) -> list[np.ndarray]:
    """Drop the outliers among streamlines (P, 3) in mm. They must all run one way."""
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
