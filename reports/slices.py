"""Slice mosaics. The subject's left is on the left, whatever the file's axis order."""

from collections.abc import Sequence
from dataclasses import dataclass

import nibabel as nib
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy import ndimage

from ..algorithms.dwi.grids import Grid, nearest_rotation
from ..algorithms.dwi.sampling import sample
from ..algorithms.dwi.tensor import Tensor

#: A pixel's side, and the margin around the brain, in mm. Chosen by hand.
_PIXEL = 0.7
_MARGIN = 14.0
_DPI = 100
#: The axis that each view looks along, and how far through the brain it cuts.
_VIEWS = ((2, 0.27), (2, 0.55), (2, 0.72), (1, 0.5), (0, 0.47))


@dataclass(frozen=True, eq=False)
class Row:
    """A scalar (X, Y, Z) image shown between two limits, or an RGB (X, Y, Z, 3) image."""

    label: str
    image: np.ndarray
    grid: Grid
    limits: tuple[float, float] = (0.0, 1.0)
    colours: str = "gray"
    outline: np.ndarray | None = None


def window(image: np.ndarray, mask: np.ndarray) -> tuple[float, float]:
    """Display limits for an image (X, Y, Z): 0, and its 98th percentile within the mask."""
    return 0.0, max(float(np.percentile(image[mask], 98)), 1e-30)


def colour_fa(label: str, tensor: Tensor, grid: Grid, brightest: float = 0.7) -> Row:
    """Colour FA, saturated at ``brightest``: red left-right, green front-back, blue up-down."""
    return Row(label, np.abs(tensor.v1) * (tensor.fa / brightest).clip(max=1)[..., None], grid)


def before_and_after(
    before: np.ndarray, after: np.ndarray, mask: np.ndarray, grid: Grid
) -> Figure:
    """A mosaic of two images (X, Y, Z) on one grid, and of their difference."""
    limits = window(before, mask)
    span = window(np.abs(after - before), mask)[1]
    label = f"Change (±{100 * span / limits[1]:.2g}% of white)"
    rows = [Row("Before", before, grid, limits), Row("After", after, grid, limits)]
    return mosaic([*rows, Row(label, after - before, grid, (-span, span))], mask, grid)


def mosaic(rows: Sequence[Row], mask: np.ndarray, grid: Grid) -> Figure:
    """Three axial slices, a coronal and a sagittal one through the mask, for each row.

    ``mask`` (X, Y, Z) is on ``grid``. Each row is sampled in world space from its own grid.
    """
    planes = _planes(mask, grid)
    strips = [np.hstack([_picture(row, plane) for plane in planes]) for row in rows]
    height, width = strips[0].shape[:2]
    figure = Figure(figsize=(width / _DPI, height * len(rows) / _DPI), dpi=_DPI, facecolor="black")
    figure.figimage(np.vstack(strips), zorder=-1)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height * len(rows), 0))
    axes.set_axis_off()
    backing = {"facecolor": "black", "alpha": 0.6, "pad": 2, "linewidth": 0}
    for index, row in enumerate(rows):
        axes.text(4, index * height + 4, row.label, color="white", va="top", size=12, bbox=backing)
    axes.text(3, height / 2, "L", color="yellow", size=11)
    axes.text(planes[0].shape[1] - 3, height / 2, "R", color="yellow", size=11, ha="right")
    return figure


def _planes(mask: np.ndarray, grid: Grid) -> list[np.ndarray]:
    """World points (height, width, 3) of each view, along the voxel axes nearest to RAS."""
    orientation = nib.io_orientation(grid.affine)
    order = orientation[:, 0].argsort()
    frame = (nearest_rotation(grid.affine[:3, :3] / grid.voxel_size) * orientation[:, 1])[:, order]
    brain = grid.to_world(np.argwhere(mask)) @ frame
    low, high = brain.min(axis=0), brain.max(axis=0)
    half_height = (high - low)[1:].max() / 2 + _MARGIN
    planes = []
    for normal, share in _VIEWS:
        across, up = (axis for axis in range(3) if axis != normal)
        xs = np.arange(low[across] - _MARGIN, high[across] + _MARGIN, _PIXEL)
        ys = (low[up] + high[up]) / 2 - np.arange(-half_height, half_height, _PIXEL)
        plane = np.full((len(ys), len(xs), 3), low[normal] + share * (high - low)[normal])
        plane[..., across], plane[..., up] = xs, ys[:, None]
        planes.append(plane @ frame.T)
    return planes


def _picture(row: Row, plane: np.ndarray) -> np.ndarray:
    values = sample(row.image, row.grid, plane, order=0)
    if values.ndim == 2:
        low, high = row.limits
        values = colormaps[row.colours]((values - low) / (high - low))[..., :3]
    if row.outline is not None and row.outline.dtype != bool:
        labels = sample(row.outline, row.grid, plane, order=0)
        edges = ndimage.minimum_filter(labels, 2) != ndimage.maximum_filter(labels, 2)
        values[edges] = (1.0, 0.25, 0.2)
    elif row.outline is not None:
        inside = sample(row.outline, row.grid, plane) >= 0.5
        values[inside & ~ndimage.binary_erosion(inside)] = (1.0, 0.25, 0.2)
    return (255 * values.clip(0, 1)).astype(np.uint8)
