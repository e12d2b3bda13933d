"""Where a scan's regions lie."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..algorithms.dwi.measures import ScalarMaps
from ..algorithms.regions.table import Region
from .slices import diffusivity_row, mosaic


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
            diffusivity_row(label, maps.diffusivity, maps.grid, outline(regions))
            for label, regions in rows.items()
        ],
        maps.fitted,
        maps.grid,
    )


def parcellation_figure(maps: ScalarMaps, regions: np.ndarray) -> Figure:
    """The borders of an image (X, Y, Z) of regions, which has −1 for none."""
    row = diffusivity_row("Parcels", maps.diffusivity, maps.grid, regions + 1)
    return mosaic([row], maps.fitted, maps.grid)


def matrix_figure(counts: np.ndarray) -> Figure:
    """A connectome's counts (R, R) on a logarithmic scale. NaN is grey."""
    figure = Figure(figsize=(6.2, 5), layout="constrained")
    axes, scale = figure.subplots(), LogNorm(1, max(np.nanmax(counts, initial=0), 10))
    colours = colormaps["viridis"].with_extremes(bad="0.8", under="white")
    image = axes.imshow(
        np.where(counts == 0, 1e-3, counts), colours, scale, interpolation="nearest"
    )
    figure.colorbar(image, label="Streamlines")
    axes.set(xlabel="Region, in the order of its table", ylabel="Region")
    return figure
