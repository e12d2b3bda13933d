"""Many streamlines in two flat arrays, which may be mapped from a file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ..dwi.grids import Grid

#: Streamlines that are worked on at once, so that their arrays stay in the processor's cache.
_BATCH = 2000


@dataclass(frozen=True, eq=False)
class Tractogram:
    """S streamlines, packed end to end as ``points`` (P, 3) in world RAS+ mm.

    ``counts`` (S,) is the number of points in each streamline.
    """

    points: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, streamlines: Sequence[np.ndarray], path: Path | None = None) -> "Tractogram":
        """Pack streamlines, each (P, 3) in world RAS+ mm, into one tractogram.

        With a ``path``, the points go into that ``.npy`` file and not into memory.
        """
        counts = np.fromiter(map(len, streamlines), int, len(streamlines))
        shape = int(counts.sum()), 3
        points = (
            np.lib.format.open_memmap(path, "w+", "f4", shape) if path else np.empty(shape, "f4")
        )
        result = cls(points, counts)
        for first, batch in zip(range(0, len(counts), _BATCH), result.batches(), strict=True):
            np.concatenate(list(streamlines[first : first + _BATCH]), out=batch.points)
        return result

    @cached_property
    def starts(self) -> np.ndarray:
        """The index (S,) of each streamline's first point."""
        return np.cumsum(self.counts) - self.counts

    @property
    def ends(self) -> np.ndarray:
        """Each streamline's first and last point (S, 2, 3), in world RAS+ mm."""
        return self.points[np.column_stack([self.starts, self.starts + self.counts - 1])]

    def batches(self) -> Iterator["Tractogram"]:
        """Yield the streamlines in order, as tractograms of up to 2000 that share these points."""
        for first in range(0, len(self.counts), _BATCH):
            counts, start = self.counts[first : first + _BATCH], self.starts[first]
            yield Tractogram(np.asarray(self.points[start : start + counts.sum()]), counts)

    def steps(self, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The vector (3, P), length (P,) and flat voxel index (P,) of the step after each point.

        Vectors and lengths are in world RAS+ mm. The step after a streamline's last point has no
        length. The voxel is the one of ``grid`` that holds the step's midpoint.
        """
        points = np.ascontiguousarray(self.points.T)
        vectors = np.diff(points, append=points[:, -1:])
        vectors[:, self.starts + self.counts - 1] = 0
        to_voxels = np.linalg.inv(grid.affine).astype(np.float32)
        middles = to_voxels[:3, :3] @ (points + vectors / 2) + to_voxels[:3, 3:]
        voxels = np.ravel_multi_index(tuple(np.rint(middles).astype(int)), grid.shape, mode="clip")
        return vectors, np.sqrt(np.einsum("xp,xp->p", vectors, vectors)), voxels
