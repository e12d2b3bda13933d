"""Every axial slice of a scan's main maps, and a thumbnail of one."""

from collections.abc import Sequence

import numpy as np

from ..algorithms.dwi.grids import Grid
from .slices import Mosaic, Row, axial_planes, picture, stacked

#: The most slices that can be scrolled through, and the side of their pixels in mm.
_MOST_SLICES, _PIXEL = 48, 1.0
_THUMBNAIL_PIXEL = 2.0


def slice_stack(rows: Sequence[Row], mask: np.ndarray, grid: Grid) -> Mosaic:
    """A strip for each slice from the bottom up, with the maps side by side."""
    count = min(_MOST_SLICES, max(grid.shape))
    planes = axial_planes(mask, grid, (np.arange(count) + 0.5) / count, _PIXEL)
    strips = [np.hstack([picture(row, plane) for row in rows]) for plane in planes]
    return stacked(strips, [f"Slice {number} of {count}" for number in range(1, count + 1)])


def thumbnail(rows: Sequence[Row], mask: np.ndarray, grid: Grid) -> Mosaic:
    """The maps side by side, in a slice through the ventricles."""
    (plane,) = axial_planes(mask, grid, [0.56], _THUMBNAIL_PIXEL)
    return stacked([np.hstack([picture(row, plane) for row in rows])], [""])
