"""Where a scan's regions lie."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from ..algorithms.dwi.measures import ScalarMaps
from ..algorithms.regions.table import Region
from .slices import Row, mosaic


def regions_figure(maps: ScalarMaps, rows: Mapping[str, Sequence[Region]]) -> Figure:
    """For each label, the outline of its regions on the map of diffusivity."""

    def outline(regions: Sequence[Region]) -> np.ndarray:
        inside = np.zeros(maps.grid.shape, bool)
        for region in regions:
            voxels = maps.grid.to_voxels(region.points).round().astype(int)
            inside[*voxels.clip(0, np.array(maps.grid.shape) - 1).T] = True
        return inside

    return mosaic(
        [
            Row(label, maps.diffusivity, maps.grid, (0, 2e-3), outline=outline(regions))
            for label, regions in rows.items()
        ],
        maps.fitted,
        maps.grid,
    )
