"""Slice mosaics. The subject's left is on the left, whatever the file's axis order."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from ..algorithms.dwi.grids import Grid, nearest_rotation
from ..algorithms.dwi.sampling import sample
from ..algorithms.dwi.tensor import Tensor

#: A pixel's side, and the margin around the brain, in mm. Chosen by hand.
_PIXEL = 0.7
_MARGIN = 14.0
_DPI = 100
_OUTLINE, _BESIDE = (255, 63, 51), (77, 171, 247)
#: The pixels beside a row that hold its colour bar, and the key of a row in colour.
_BAR_WIDTH = 76
_DIRECTIONS = {"left-right": "#ff6b6b", "front-back": "#51cf66", "up-down": "#74a7ff"}
#: The axis that each view looks along, and how far through the brain it cuts.
_VIEWS = ((2, 0.27), (2, 0.55), (2, 0.72), (1, 0.5), (0, 0.47))


@dataclass(frozen=True, eq=False)
class Row:
    """One row of a slice mosaic: an image on its ``grid``, and how to show it.

    The image is scalar (X, Y, Z), shown between ``limits`` in the colour map ``colours``, or RGB
    (X, Y, Z, 3). ``unit`` labels the colour bar. ``outline`` is a mask or an image of labels,
    whose borders are drawn in red. Those of the mask ``beside`` are blue.
    """

    label: str
    image: np.ndarray
    grid: Grid
    limits: tuple[float, float] = (0.0, 1.0)
    colours: str = "gray"
    outline: np.ndarray | None = None
    unit: str = "signal"
    beside: np.ndarray | None = None


class Mosaic(Figure):
    """A figure of equally high rows, which a page may show one at a time by their ``labels``.

    A tall stack goes on in further ``columns``. ``panels`` counts the equally wide maps in a row.
    """

    labels: list[str]
    columns = panels = 1


class Pixels(Artist):
    """An artist that draws RGB bytes (height, width, 3) under all else in a figure of their size.

    Matplotlib's own images are resampled, which takes longer than all the rest of a figure.
    """

    zorder = -1

    def __init__(self, image: np.ndarray) -> None:
        super().__init__()
        self._image = np.full((*image.shape[:2], 4), 255, np.uint8)
        self._image[..., :3] = image[::-1]

    def draw(self, renderer: Any) -> None:
        """Copy the artist's image to the figure's lower left corner, pixel for pixel."""
        renderer.draw_image(renderer.new_gc(), 0, 0, self._image)


def fa_row(label: str, fa: np.ndarray, grid: Grid, outline: np.ndarray | None = None) -> Row:
    """A mosaic's row of FA (X, Y, Z), on the scale that all figures share."""
    return Row(label, fa, grid, (0, 0.8), outline=outline, unit="FA")


def diffusivity_row(
    label: str, image: np.ndarray, grid: Grid, outline: np.ndarray | None = None
) -> Row:
    """A mosaic's row of MD or ADC (X, Y, Z), given in mm²/s, on the scale all figures share."""
    return Row(label, 1000 * image, grid, (0, 2.5), outline=outline, unit="µm²/ms")


def window(image: np.ndarray, mask: np.ndarray) -> tuple[float, float]:
    """Display limits for an image (X, Y, Z): 0, and its 98th percentile within the mask."""
    return 0.0, max(float(np.percentile(image[mask], 98)), 1e-30)


def colour_fa(label: str, tensor: Tensor, grid: Grid, brightest: float = 0.7) -> Row:
    """A mosaic's row of colour FA: red left-right, green front-back, blue up-down.

    It saturates at an FA of ``brightest``.
    """
    return Row(label, np.abs(tensor.v1) * (tensor.fa / brightest).clip(max=1)[..., None], grid)


def before_and_after(
    before: np.ndarray, after: np.ndarray, mask: np.ndarray, grid: Grid
) -> Figure:
    """A mosaic of two images (X, Y, Z) on one grid, and of their difference."""
    limits = window(before, mask)
    span = window(np.abs(after - before), mask)[1]
    rows = [Row("Before", before, grid, limits), Row("After", after, grid, limits)]
    return mosaic([*rows, Row("Change", after - before, grid, (-span, span))], mask, grid)


def mosaic(
    rows: Sequence[Row], mask: np.ndarray, grid: Grid, through: np.ndarray | None = None
) -> Figure:
    """A figure with three axial slices, a coronal and a sagittal one for each row's image.

    The slices span the brain ``mask`` (X, Y, Z) on ``grid``, and each row is sampled from its own
    grid. They cut the points ``through`` (P, 3) in world RAS+ mm, if those are given.
    """
    planes = _planes(mask, grid, through=through)
    bar = np.zeros((len(planes[0]), _BAR_WIDTH, 3), np.uint8)
    strips = [np.hstack([*(picture(row, plane) for plane in planes), bar]) for row in rows]
    figure = stacked(strips, [row.label for row in rows])
    height, width = strips[0].shape[:2]
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height * len(rows), 0))
    axes.set_axis_off()
    backing = {"facecolor": "black", "alpha": 0.6, "pad": 2, "linewidth": 0}
    for index, row in enumerate(rows):
        top = index * height
        axes.text(4, top + 4, row.label, color="white", va="top", size=12, bbox=backing)
        axes.text(3, top + height / 2, "L", color="yellow", size=11)
        axes.text(
            planes[0].shape[1] - 3, top + height / 2, "R", color="yellow", size=11, ha="right"
        )
        _draw_scale(axes, row, width - _BAR_WIDTH / 2, top + height * np.array([0.22, 0.78]))
    return figure


def stacked(strips: Sequence[np.ndarray], labels: Sequence[str], columns: int = 1) -> Mosaic:
    """A figure that stacks RGB strips (height, width, 3) without resampling them.

    The strips fill each of the ``columns`` from the top in turn. ``labels`` name them for the
    page.
    """
    blanks = [0 * strips[0]] * (-len(strips) % columns)
    image = np.hstack(np.split(np.vstack([*strips, *blanks]), columns))
    # Half a pixel more keeps rounding from losing the last one.
    width, height = ((side + 0.5) / _DPI for side in (image.shape[1], image.shape[0]))
    figure = Mosaic((width, height), _DPI, facecolor="black")
    figure.add_artist(Pixels(image))
    figure.labels = list(labels)
    figure.columns = columns
    return figure


def axial_planes(
    mask: np.ndarray, grid: Grid, shares: Iterable[float], pixel: float
) -> list[np.ndarray]:
    """The pixel positions (height, width, 3) of each of some axial slices, in world RAS+ mm.

    ``shares`` are the slices' heights, from 0 at the bottom of the brain ``mask`` (X, Y, Z) to 1
    at its top. ``pixel`` is the spacing in mm.
    """
    return _planes(mask, grid, [(2, share) for share in shares], pixel)


def _draw_scale(axes: Axes, row: Row, middle: float, ends: np.ndarray) -> None:
    style: dict[str, Any] = {"size": 9, "ha": "center", "va": "center"}
    if row.image.ndim == 4:
        for (name, colour), y in zip(
            _DIRECTIONS.items(), np.linspace(ends[0], ends[1], 5)[1:], strict=False
        ):
            axes.text(middle, y, name, color=colour, **style)
        return
    ramp = np.linspace(1, 0, 64)[:, None]
    axes.pcolormesh(
        [middle - 6, middle + 6], np.linspace(ends[0], ends[1], 65), ramp, cmap=row.colours
    )
    low, high = (f"{limit:.0f}" if abs(limit) >= 100 else f"{limit:.2g}" for limit in row.limits)
    for text, y in ((row.unit, ends[0] - 28), (high, ends[0] - 10), (low, ends[1] + 12)):
        axes.text(middle, y, text, color="white", **style)


def _planes(
    mask: np.ndarray,
    grid: Grid,
    views: Sequence[tuple[int, float]] = _VIEWS,
    pixel: float = _PIXEL,
    through: np.ndarray | None = None,
) -> list[np.ndarray]:
    """The pixel positions (height, width, 3) of slices through a brain mask, in world RAS+ mm.

    Each of the ``views`` is an axis (0 sagittal, 1 coronal, 2 axial) and a depth from 0 to 1
    across the mask, or across the world points ``through`` (P, 3) if those are given. The slices
    follow the voxel axes nearest to RAS, and ``pixel`` is their spacing in mm.
    """
    orientation = nib.io_orientation(grid.affine)
    order = orientation[:, 0].argsort()
    frame = (nearest_rotation(grid.affine[:3, :3] / grid.voxel_size) * orientation[:, 1])[:, order]
    brain = grid.to_world(np.argwhere(mask)) @ frame
    low = brain.min(axis=0)
    high = brain.max(axis=0)
    half_height = (high - low)[1:].max() / 2 + _MARGIN
    planes = []
    for normal, share in views:
        across, up = (axis for axis in range(3) if axis != normal)
        xs = np.arange(low[across] - _MARGIN, high[across] + _MARGIN, pixel)
        ys = (low[up] + high[up]) / 2 - np.arange(-half_height, half_height, pixel)
        depth = low[normal] + share * (high - low)[normal]
        if through is not None:
            depth = np.quantile(through @ frame[:, normal], share, method="nearest")
        plane = np.full((len(ys), len(xs), 3), depth)
        plane[..., across], plane[..., up] = xs, ys[:, None]
        planes.append(plane @ frame.T)
    return planes


def picture(row: Row, plane: np.ndarray) -> np.ndarray:
    """Render one slice of a mosaic row's image, with its outlines, as RGB bytes.

    ``plane`` (height, width, 3) holds the pixels' positions in world RAS+ mm. The result has the
    same shape.
    """
    values = sample(row.image, row.grid, plane, order=0)
    if values.ndim == 2:
        low, high = row.limits
        levels = np.nan_to_num((values - low) * (256 / (high - low))).clip(0, 255)
        pixels = _palette(row.colours).take(levels.astype(np.uint8), axis=0)
    else:
        pixels = (255 * values.clip(0, 1)).astype(np.uint8)
    for outline, colour in ((row.beside, _BESIDE), (row.outline, _OUTLINE)):
        if outline is not None and outline.dtype != bool:
            labels = sample(outline, row.grid, plane, order=0)
            pixels[ndimage.minimum_filter(labels, 2) != ndimage.maximum_filter(labels, 2)] = colour
        elif outline is not None:
            inside = sample(outline, row.grid, plane) >= 0.5
            pixels[inside & ~ndimage.binary_erosion(inside)] = colour
    return pixels


@cache
def _palette(name: str) -> np.ndarray:
    return colormaps[name](np.linspace(0, 1, 256), bytes=True)[:, :3].copy()
