"""Streamlines in the usual colours: red left-right, green front-back, blue up-down."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from ..algorithms.dwi.grids import Grid
from ..algorithms.dwi.spheres import normalised

#: More streamlines than this add nothing to a picture of the whole brain.
SHOWN = 6000
_SHOWN_PER_BUNDLE = 250
_PIXEL = 0.5
#: Rows are the world directions of a view's right, its top and its viewer, then its side labels.
_VIEWS = {
    "left": (np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0]]), "AP"),
    "right": (np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]]), "PA"),
    "above": (np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1]]), "LR"),
    "behind": (np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]]), "LR"),
}
_SLAB = 8.0
_SIDE_COLOURS = {"L": "tab:blue", "R": "tab:orange", None: "black"}


def tractogram_figure(streamlines: Sequence[np.ndarray], mask: np.ndarray, grid: Grid) -> Figure:
    """A slab of the tractogram in each of three planes, within the outline of the brain mask."""
    brain = _surface(mask, grid)
    points, colours = _dots(streamlines[:SHOWN])
    centre = np.median(points, axis=0) + [-12, 0, 0]
    figure = Figure(figsize=(10.5, 3.7), facecolor="black")
    for axes, view in zip(_panels(figure, 1, 3), ("left", "behind", "above"), strict=True):
        slab = np.abs((points - centre) @ _VIEWS[view][0][2]) < _SLAB
        _draw(axes, view, points[slab], colours[slab], _outline(brain, view))
    return figure


def bundles_figure(
    bundles: Mapping[str, Sequence[np.ndarray]], mask: np.ndarray, grid: Grid
) -> Figure:
    """Each bundle from two sides. Keys are labels such as ``Cingulum L``; empty is "not found"."""
    brain = _surface(mask, grid)
    outlines = {view: _outline(brain, view) for view in _VIEWS}
    rows = -(-len(bundles) // 3)
    figure = Figure(figsize=(12, 2.1 * rows), facecolor="black")
    panels = _panels(figure, rows, 6)
    for index, (label, streamlines) in enumerate(bundles.items()):
        points, colours = _dots(streamlines[:_SHOWN_PER_BUNDLE])
        upright = colours[:, 2].sum() > colours[:, 1].sum()
        views = "right" if label.endswith(" R") else "left", "behind" if upright else "above"
        for axes, view in zip(panels[2 * index :], views, strict=False):
            _draw(axes, view, points, colours, outlines[view])
        title = f"{label} ({len(streamlines) or 'not found'})"
        colour = "white" if len(streamlines) else "orange"
        panels[2 * index].set_title(title, color=colour, fontsize=10, loc="left", y=1, pad=2)
    return figure


def profiles_figure(profiles: Sequence[Mapping[str, Any]]) -> Figure:
    """FA along each tract, from the rows of `measures.tract_profiles`."""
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
            axes.plot(np.arange(len(fa)) + 1, fa, color=_SIDE_COLOURS[side])
        axes.set(xlim=(1, len(fa)), xticks=[1, len(fa)], ylim=(0, 1), yticks=[0, 0.5, 1])
        axes.set_title(name, fontsize=9, y=1)
        axes.set_ylabel("" if index % columns else "FA")
    return figure


def _panels(figure: Figure, rows: int, columns: int) -> list[Axes]:
    panels = [
        figure.add_axes((column / columns, 1 - (row + 1) / rows, 1 / columns, 0.9 / rows))
        for row in range(rows)
        for column in range(columns)
    ]
    for axes in panels:
        axes.set_axis_off()
    return panels


def _surface(mask: np.ndarray, grid: Grid) -> np.ndarray:
    return grid.to_world(np.argwhere(mask & ~ndimage.binary_erosion(mask)))


def _dots(streamlines: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Points (P, 3) a third of a step apart, and their colours."""
    if not len(streamlines):
        return np.zeros((0, 3)), np.zeros((0, 3))
    starts = np.concatenate([points[:-1] for points in streamlines])
    steps = np.concatenate([np.diff(points, axis=0) for points in streamlines])
    points = np.concatenate([starts + share * steps for share in (0, 1 / 3, 2 / 3)])
    return points, np.tile(np.abs(normalised(steps)), (3, 1))


def _outline(surface: np.ndarray, view: str) -> tuple[np.ndarray, np.ndarray]:
    """The brain's grey shadow (columns, rows, 3) on a square, and where its corner is in mm."""
    flat = surface @ _VIEWS[view][0][:2].T
    side = np.ptp(surface, axis=0).max() + 12
    corner = (flat.min(axis=0) + flat.max(axis=0) - side) / 2
    shadow = np.zeros((int(side / _PIXEL),) * 2, np.float32)
    shadow[tuple(((flat - corner) / _PIXEL).astype(int).T)] = 1
    shadow = ndimage.gaussian_filter(ndimage.maximum_filter(shadow, int(4 / _PIXEL)), 3) > 0.5
    return np.repeat(0.16 * shadow[..., None], 3, axis=2), corner


def _draw(
    axes: Axes,
    view: str,
    points: np.ndarray,
    colours: np.ndarray,
    outline: tuple[np.ndarray, np.ndarray],
) -> None:
    frame, sides = _VIEWS[view]
    image, corner = outline[0].copy(), outline[1]
    seen = points @ frame.T
    far_first = np.argsort(seen[:, 2])
    pixels = ((seen[far_first, :2] - corner) / _PIXEL).astype(int).clip(0, len(image) - 1)
    image[tuple(pixels.T)] = colours[far_first] * np.linspace(0.6, 1, len(points))[:, None]
    axes.imshow((255 * image).astype(np.uint8).transpose(1, 0, 2), origin="lower")
    for position, side in zip((0.05, 0.95), sides, strict=True):
        axes.text(position, 0.05, side, color="silver", ha="center", transform=axes.transAxes)
