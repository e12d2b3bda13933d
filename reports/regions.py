"""Figures of a scan's regions, lesions, parcellation and connectome."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy import ndimage

from ..algorithms.dwi.grids import Grid
from ..algorithms.dwi.measures import ScalarMaps
from ..algorithms.regions.table import Region
from .slices import Row, diffusivity_row, mosaic, window


def regions_figure(maps: ScalarMaps, rows: Mapping[str, Sequence[Region]]) -> Figure:
    """A slice mosaic of the MD or ADC map, with regions outlined on it.

    ``rows`` gives the regions to outline in each row, by the row's label.
    """
    return mosaic(
        [
            diffusivity_row(label, maps.diffusivity, maps.grid, _outline(regions, maps.grid))
            for label, regions in rows.items()
        ],
        maps.fitted,
        maps.grid,
    )


def lesion_figure(
    trace: np.ndarray, maps: ScalarMaps, lesion: Region, mirror: Region, through: np.ndarray
) -> Figure:
    """A mosaic of the trace image (X, Y, Z) and the ADC, outlining a lesion and its mirror image.

    Both images are on one grid. The slices cut the points ``through`` (P, 3), in world RAS+ mm.
    """
    grid = maps.grid
    own, other = (_outline([each], maps.grid) for each in (lesion, mirror))
    rows = [
        Row("Trace", trace, grid, (0, 1.3 * window(trace, maps.fitted)[1]), outline=own),
        diffusivity_row("ADC", maps.images["adc"], grid, own),
    ]
    return mosaic(
        [replace(row, beside=other | ndimage.binary_closing(other)) for row in rows],
        maps.fitted,
        grid,
        through,
    )


def _outline(regions: Sequence[Region], grid: Grid) -> np.ndarray:
    inside = np.zeros(grid.shape, bool)
    for region in regions:
        voxels = grid.to_voxels(region.points).round().astype(int)
        inside[*voxels.clip(0, np.array(grid.shape) - 1).T] = True
    return inside


def parcellation_figure(maps: ScalarMaps, regions: np.ndarray) -> Figure:
    """A slice mosaic of the MD or ADC map, with the borders of a parcellation on it.

    ``regions`` (X, Y, Z) holds each voxel's parcel index on the maps' grid, or −1 for none.
    """
    row = diffusivity_row("Parcels", maps.diffusivity, maps.grid, regions + 1)
    return mosaic([row], maps.fitted, maps.grid)


def matrix_figure(counts: np.ndarray) -> Figure:
    """A figure of a connectome's streamline counts (R, R) on a logarithmic scale. NaN is grey."""
    figure = Figure(figsize=(6.2, 5), layout="constrained")
    axes = figure.subplots()
    scale = LogNorm(1, max(np.nanmax(counts, initial=0), 10))
    colours = colormaps["viridis"].with_extremes(bad="0.8", under="white")
    image = axes.imshow(
        np.where(counts == 0, 1e-3, counts), colours, scale, interpolation="nearest"
    )
    figure.colorbar(image, label="Streamlines")
    axes.set(xlabel="Region, in the order of its table", ylabel="Region")
    return figure
