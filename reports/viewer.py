"""Every axial slice of a scan's main maps, and a thumbnail of one."""

from collections.abc import Sequence

import numpy as np
from nibabel import io_orientation

from ..algorithms.dwi.grids import Grid
from ..algorithms.numerics.threads import thread_map
from .slices import Mosaic, Row, axial_planes, picture, stacked

#: The side of a pixel in mm.
_PIXEL, _THUMBNAIL_PIXEL = 1.0, 2.0
#: A WebP image is at most this many pixels high.
_HIGHEST = 16383


def slice_stack(rows: Sequence[Row], mask: np.ndarray, grid: Grid) -> Mosaic:
    """A mosaic of every axial slice of the brain ``mask`` (X, Y, Z), from the bottom up.

    Each strip shows one slice of all the images in ``rows``, side by side.
    """
    axis = int(io_orientation(grid.affine)[:, 0].argsort()[2])
    count = int(np.ptp(np.nonzero(mask)[axis])) + 1
    planes = axial_planes(mask, grid, np.linspace(0, 1, count), _PIXEL)
    strips = thread_map(lambda plane: np.hstack([picture(row, plane) for row in rows]), planes)
    labels = [f"Slice {number} of {count}" for number in range(1, count + 1)]
    figure = stacked(strips, labels, -(-count // (_HIGHEST // len(strips[0]))))
    figure.panels = len(rows)
    return figure


def thumbnail(rows: Sequence[Row], mask: np.ndarray, grid: Grid) -> Mosaic:
    """A small figure of the images in ``rows`` side by side, in one axial slice.

    The slice lies 56% of the way up the brain ``mask`` (X, Y, Z), to cut the ventricles.
    """
    (plane,) = axial_planes(mask, grid, [0.56], _THUMBNAIL_PIXEL)
    return stacked([np.hstack([picture(row, plane) for row in rows])], [""])
