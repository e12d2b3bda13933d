"""Which way a scan's slices lie. Planning asks this, so nothing heavy is imported."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..dwi.grids import Grid


def slice_axis(grid: Grid, sidecar: Mapping[str, Any]) -> int:
    """The voxel axis (0, 1 or 2) across the slices, however the file is stored.

    It is the sidecar's ``SliceEncodingDirection``, or one as long as its ``SliceTiming``. Among
    equals it has the thickest voxels, or else leaves square slices, or else is the shortest.
    """
    if (letter := str(sidecar.get("SliceEncodingDirection"))[:1]) in ("i", "j", "k"):
        return "ijk".index(letter)
    timing = sidecar.get("SliceTiming")
    timed = np.flatnonzero(np.equal(grid.shape, len(timing) if isinstance(timing, list) else 0))
    axes = timed if len(timed) else np.arange(3)
    thickest = axes[grid.voxel_size[axes] > 0.98 * grid.voxel_size[axes].max()].tolist()[::-1]
    return min(thickest, key=lambda axis: (grid.shape.count(grid.shape[axis]), grid.shape[axis]))
