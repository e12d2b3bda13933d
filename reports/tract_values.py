"""Figures of where each tract was measured, and of what was found there."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..algorithms.dwi.measures import ScalarMaps
from ..algorithms.registration.atlas import BundleMap
from ..algorithms.tracts.selection import voxel_indices
from . import wording
from .slices import fa_row, mosaic
from .tracts import SIDE_COLOURS

#: Each panel's column, its factor and its label.
_PANELS = (("fa", 1, "FA"), ("md", 1e3, "MD (µm²/ms)"))
_SIDE_OFFSETS = {"L": -0.18, "R": 0.18, None: 0.0}


def maps_figure(places: Sequence[BundleMap], maps: ScalarMaps) -> Figure:
    """A slice mosaic of FA that outlines the tracts' population maps, ``places``, in the scan.

    The outline holds the voxels with over half of a map's density-weighted mean density.
    """
    cores = np.zeros(maps.grid.shape, bool)
    for place in places:
        core = place.density > 0.5 * np.sum(place.density**2)
        cores.flat[voxel_indices(place.points[core], maps.grid)] = True
    row = fa_row("Population maps", maps.images["fa"], maps.grid, cores)
    return mosaic([row], maps.fitted, maps.grid)


def intervals_figure(table: Sequence[Mapping[str, Any]]) -> Figure:
    """A plot of each tract's FA and MD (µm²/ms) ± 1.96 standard errors, from the tract table."""
    tracts = list(dict.fromkeys(row["tract"] for row in table))
    height = 0.3 * len(tracts) + 0.7
    figure = Figure(figsize=(11.2, height))
    figure.subplots_adjust(0.25, 0.55 / height, 0.98, 1 - 0.1 / height, 0.05)
    panels = figure.subplots(1, len(_PANELS), sharey=True)
    for axes, (name, factor, label) in zip(panels, _PANELS, strict=True):
        for side, offset in _SIDE_OFFSETS.items():
            rows = [row for row in table if row["hemisphere"] == side]
            axes.errorbar(
                [factor * row[name] for row in rows],
                [tracts.index(row["tract"]) + offset for row in rows],
                xerr=[1.96 * factor * row[f"{name}_se"] for row in rows],
                fmt="o",
                markersize=4,
                color=SIDE_COLOURS[side],
            )
        axes.set(xlabel=label, ylim=(len(tracts) - 0.5, -0.5))
        axes.set_yticks(range(len(tracts)), [wording.place(tract) for tract in tracts])
        axes.grid(alpha=0.3)
    return figure
