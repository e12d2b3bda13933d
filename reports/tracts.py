"""Figures of tracts. Streamlines are red left-right, green front-back and blue up-down."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from ..algorithms.dwi.grids import Grid
from ..algorithms.dwi.spheres import normalised
from .slices import Pixels
from .wording import place

#: The most streamlines drawn of the whole brain, and of a bundle. Chosen by hand.
SHOWN = 6000
_SHOWN_PER_BUNDLE = 250
#: Rows are the world directions of a view's right, its top and its viewer, then its side labels.
_VIEWS = {
    "left": (np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0]]), "AP"),
    "right": (np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]]), "PA"),
    "above": (np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1]]), "LR"),
    "behind": (np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]]), "LR"),
}
#: Half a slab's thickness, and how far the sagittal one lies from the midline, in millimetres.
_SLAB, _OFF_MIDLINE = 8.0, 12.0
SIDE_COLOURS = {"L": "tab:blue", "R": "tab:orange", None: "black"}


def tractogram_figure(streamlines: Sequence[np.ndarray], mask: np.ndarray, grid: Grid) -> Figure:
    """A slab of the tractogram in each of three planes, within the outline of the brain mask.

    Each streamline is (P, 3) in world RAS+ mm, and ``mask`` (X, Y, Z) is on ``grid``.
    """
    sheet = _Sheet(mask, grid, rows=1, columns=3, side=400)
    points, colours = _dots(streamlines[:SHOWN])
    centre = np.median(points, axis=0) - [_OFF_MIDLINE, 0, 0]
    for panel, view in enumerate(("left", "behind", "above")):
        slab = np.abs((points - centre) @ _VIEWS[view][0][2]) < _SLAB
        sheet.draw(panel, view, points[slab], colours[slab])
    return sheet.finished()


def bundles_figure(
    bundles: Mapping[str, Sequence[np.ndarray]], mask: np.ndarray, grid: Grid
) -> Figure:
    """A figure of each bundle's streamlines from two sides.

    Keys are labels such as ``Cingulum L``, and an empty bundle is "not tracked". Each streamline
    is (P, 3) in world RAS+ mm, and ``mask`` (X, Y, Z) is on ``grid``.
    """
    sheet = _Sheet(mask, grid, rows=-(-len(bundles) // 3), columns=6, side=230)
    for index, (label, streamlines) in enumerate(bundles.items()):
        points, colours = _dots(streamlines[:_SHOWN_PER_BUNDLE])
        upright = colours[:, 2].sum() > colours[:, 1].sum()
        sheet.draw(2 * index, "right" if label.endswith(" R") else "left", points, colours)
        sheet.draw(2 * index + 1, "behind" if upright else "above", points, colours)
        title = f"{place(label)} ({len(streamlines) or 'not tracked'})"
        sheet.write(2 * index, 0.03, 1, title, "white" if len(streamlines) else "orange")
    return sheet.finished()


def profiles_figure(profiles: Sequence[Mapping[str, Any]]) -> Figure:
    """A plot of FA along each tract, with a panel for each tract and a line for each side.

    ``profiles`` has a row for each node in order, with its ``tract``, ``hemisphere`` and ``fa``.
    """
    tracts: dict[str, dict[str | None, list[float]]] = {}
    for row in profiles:
        tracts.setdefault(row["tract"], {}).setdefault(row["hemisphere"], []).append(row["fa"])
    columns = min(len(tracts), 4)
    rows = -(-len(tracts) // columns)
    figure = Figure(figsize=(2.8 * columns, 1.9 * rows))
    figure.subplots_adjust(0.22 / columns, 0.2 / rows, 0.98, 1 - 0.15 / rows, 0.25, 0.5)
    for index, (name, sides) in enumerate(tracts.items()):
        axes = figure.add_subplot(rows, columns, index + 1)
        for side, fa in sides.items():
            axes.plot(np.arange(len(fa)) + 1, fa, color=SIDE_COLOURS[side])
        axes.set(xlim=(1, len(fa)), xticks=[1, len(fa)], ylim=(0, 1), yticks=[0, 0.5, 1])
        axes.set_title(place(name), fontsize=9, y=1)
        axes.set_ylabel("" if index % columns else "FA")
    return figure


class _Sheet:
    """A canvas of square panels, ``side`` pixels wide, on which streamlines are drawn as dots.

    It is one image, since Matplotlib's axes and lines are far slower.
    """

    _HEADER = 22

    def __init__(self, mask: np.ndarray, grid: Grid, rows: int, columns: int, side: int) -> None:
        self._columns, self._side = columns, side
        width, height = columns * side, rows * (side + self._HEADER)
        self._image = np.zeros((width, height, 3), np.uint8)
        self._figure = Figure((width / 100, height / 100), dpi=100, facecolor="black")
        surface = grid.to_world(np.argwhere(mask & ~ndimage.binary_erosion(mask)))
        self._centre = (surface.min(axis=0) + surface.max(axis=0)) / 2
        self._scale = side / (np.ptp(surface, axis=0).max() + 12)
        self._shadows = {}
        for view in _VIEWS:
            shadow = np.zeros((side, side), np.float32)
            shadow[tuple(self._pixels(surface, view).T)] = 1
            voxel = self._scale * grid.voxel_size.max()
            shadow = ndimage.maximum_filter(shadow, int(1.5 * voxel) + 1)
            self._shadows[view] = ndimage.gaussian_filter(shadow, voxel / 2) > 0.5

    def draw(self, panel: int, view: str, points: np.ndarray, colours: np.ndarray) -> None:
        frame, sides = _VIEWS[view]
        left, bottom = self._corner(panel)
        image = self._image[left : left + self._side, bottom : bottom + self._side]
        image[self._shadows[view]] = 40
        far_first = np.argsort((points @ np.float32(frame[2])).astype(np.int16), kind="stable")
        # Only the nearest dot of each pixel is coloured.
        nearest = np.full(image.shape[:2], -1, np.int32)
        nearest[tuple(self._pixels(points, view)[far_first].T)] = np.arange(len(points))
        ranks = nearest[nearest >= 0]
        brightness = 150 + 105 * ranks[:, None] / max(len(points) - 1, 1)
        image[nearest >= 0] = colours[far_first[ranks]] * brightness
        for across, side in zip((0.04, 0.9), sides, strict=True):
            self.write(panel, across, 0.06, side, "silver")

    def write(self, panel: int, across: float, up: float, text: str, colour: str) -> None:
        position = self._corner(panel) + self._side * np.array([across, up])
        x, y = position / self._image.shape[:2]
        self._figure.text(x, y, text, color=colour, fontsize=11)

    def finished(self) -> Figure:
        self._figure.add_artist(Pixels(self._image.transpose(1, 0, 2)[::-1]))
        return self._figure

    def _corner(self, panel: int) -> np.ndarray:
        row, column = divmod(panel, self._columns)
        bottom = self._image.shape[1] - (row + 1) * (self._side + self._HEADER)
        return np.array([column * self._side, bottom])

    def _pixels(self, points: np.ndarray, view: str) -> np.ndarray:
        axes = self._scale * _VIEWS[view][0][:2]
        offset = self._side / 2 - axes @ self._centre
        flat = axes.astype(np.float32) @ points.T + offset.astype(np.float32)[:, None]
        return flat.astype(np.int32).clip(0, self._side - 1).T


def _dots(streamlines: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Points (P, 3) a third of a step apart along streamlines, and their RGB colours (P, 3).

    The points are in world RAS+ mm, as the streamlines are. A colour is the absolute value of the
    step's unit direction.
    """
    if not len(streamlines):
        return np.zeros((0, 3)), np.zeros((0, 3))
    starts = np.concatenate([points[:-1] for points in streamlines])
    steps = np.concatenate([points[1:] for points in streamlines]) - starts
    points = np.concatenate([starts + share * steps for share in (0, 1 / 3, 2 / 3)])
    return points, np.tile(np.abs(normalised(steps)), (3, 1))
