"""Connectivity matrices: what the streamlines between each pair of regions amount to."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from ..dwi.grids import Grid
from ..dwi.measures import ScalarMaps
from ..numerics.threads import thread_count, thread_map
from .tractogram import Tractogram

#: An end belongs to the nearest labelled voxel within this many mm, as in ``tck2connectome``.
SEARCH_RADIUS = 4.0
MATRICES = {
    "count": "The number of streamlines",
    "weight": (
        "The sum of the streamlines' weights, which match the fibre density and average about 1"
    ),
    "length": "The streamlines' mean length, in mm",
    "fa": "The streamlines' mean fractional anisotropy",
    "md": "The streamlines' mean diffusivity, in mm^2/s",
}


def streamline_means(tractogram: Tractogram, maps: ScalarMaps) -> dict[str, np.ndarray]:
    """Each streamline's ``length`` in mm, mean ``fa`` and mean ``md`` in mm²/s, each (S,).

    The means are weighted by step length, over the voxels where the maps were fitted.
    """
    images = [
        maps.fitted.ravel(),
        *((maps.images[name] * maps.fitted).ravel() for name in ("fa", "md")),
    ]

    def sums(batch: Tractogram) -> np.ndarray:
        _, lengths, voxels = batch.steps(maps.grid)
        terms = [lengths, *(lengths * image[voxels] for image in images)]
        return np.array([np.add.reduceat(term, batch.starts) for term in terms], float)

    length, seen, fa, md = np.concatenate(thread_map(sums, tractogram.batches()), axis=1)
    return {"length": length, "fa": fa / seen.clip(1e-9), "md": md / seen.clip(1e-9)}


def end_regions(tractogram: Tractogram, regions: np.ndarray, grid: Grid) -> np.ndarray:
    """The index (S, 2) of the region nearest each end of each streamline, or −1 beyond 4 mm.

    ``regions`` (X, Y, Z) holds the index of each voxel's region on ``grid``, with −1 for none.
    """
    labelled = regions >= 0
    tree = KDTree(grid.to_world(np.argwhere(labelled)))
    nearest = tree.query(
        tractogram.ends, distance_upper_bound=SEARCH_RADIUS, workers=thread_count()
    )[1]
    return np.append(regions[labelled], -1)[nearest]


def connectivity(
    ends: np.ndarray, seen: np.ndarray, weights: np.ndarray, means: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Symmetric connectivity matrices (R, R): ``count``, summed ``weight``, and each of ``means``.

    ``ends`` (S, 2) holds the region at each end of each streamline, or −1. ``weights`` and each of
    ``means`` have one value per streamline (S,). The diagonal has the streamlines that return to a
    region. A region that is not ``seen`` (R,) has NaN throughout, as has the mean of no
    streamline.
    """
    size = len(seen)
    joined = (ends >= 0).all(axis=1)
    edges = ends[joined].min(axis=1) * size + ends[joined].max(axis=1)

    def total(values: np.ndarray) -> np.ndarray:
        upper = np.bincount(edges, values[joined], size**2).reshape(size, size)
        return np.where(np.outer(seen, seen), upper + np.triu(upper, 1).T, np.nan)

    count = total(np.ones(len(ends)))
    some = np.where(count > 0, count, np.nan)
    return {"count": count, "weight": total(weights)} | {
        name: total(values) / some for name, values in means.items()
    }
