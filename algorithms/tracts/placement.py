"""Laying the atlas's population maps on a scan, so that each tract is measured in one place.

The scan's fibres decide how a map is bent, and its fluid where the map ends. Its FA does not
decide which voxels count, so a stretch that has lost its fibres still counts in full.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..dwi.fluid import Fluid
from ..dwi.grids import Grid
from ..dwi.measures import ScalarMaps
from ..dwi.sampling import interpolation_matrix, sample
from ..errors import warn
from ..io.array_files import read_arrays, write_arrays
from ..numerics.threads import thread_map
from ..registration.atlas import FLUID, Atlas, BundleMap
from ..registration.transform import TemplateTransform
from .bundles import OWN_ANATOMY, Bundle

#: A tract is not measured unless this share of its map lies in the brain mask. Chosen by hand.
LEAST_COVERAGE = 0.8
# These were chosen on benchmarks/people.py.
#: A voxel's weight has this power of the atlas's probability that it is not fluid.
_TISSUE_POWER = 4
#: The probability of fluid, within a voxel of the atlas, that counts as wholly beside it.
_BESIDE_FLUID = 0.3
#: Voxels below this share of a map's peak are a ninth of it, but hold about 0.1% of its weight.
_FRINGE = 1e-3
_FORMAT = "ulfdmri tract maps 1"


def with_maps(
    bundles: Sequence[Bundle],
    maps: ScalarMaps,
    atlas: Atlas,
    template: TemplateTransform,
    fluid: Fluid,
    healthy: np.ndarray | None = None,
) -> list[Bundle]:
    """The bundles, each with the atlas's population map, if any, placed on the grid of ``maps``.

    The registration ``template`` places them, refined by a warp to the scan's tensors if it has
    any. Only the voxels of the mask ``healthy`` (X, Y, Z) guide that warp. The scan's ``fluid``
    lowers the maps' weights.
    """
    if not any(bundle.definition.digest in atlas.bundles for bundle in bundles):
        return list(bundles)
    # PyTorch is loaded only by runs that need it.
    from ..registration.fibre_warp import find_fibre_warp

    grid, fitted = maps.grid, maps.fitted
    tensor = maps.tensor
    if tensor and healthy is not None:
        tensor = replace(tensor, s0=tensor.s0 * healthy)
    warp = find_fibre_warp(tensor, grid, atlas, template) if tensor else template
    solid = (1 - atlas.tissues[..., FLUID]).clip(0)
    priors = np.stack([solid**_TISSUE_POWER, _fluid_beside(atlas)], axis=-1)

    def placed(bundle: Bundle) -> Bundle:
        if not (source := atlas.bundles.get(bundle.definition.digest)):
            return bundle
        points = warp.to_scan(source.points)
        tissue, beside = sample(priors, atlas.grid, source.points).T
        tissue *= fluid.tissue_weights(points, beside)
        moved = BundleMap(points, tissue * source.density, tissue * source.trunk, source.positions)
        name = source.name + OWN_ANATOMY
        return replace(bundle, map=_on_grid(moved, grid, fitted), measured_in=name)

    result = thread_map(placed, bundles)
    if cut := [each.definition.label for each in result if each.map and not len(each.map.points)]:
        warn(
            f"These tracts lie more than {1 - LEAST_COVERAGE:.0%} outside the brain mask or the "
            f"field of view, so they are n/a in the tables: {', '.join(cut)}. Check both, "
            "and the registration to the template."
        )
    return result


def _fluid_beside(atlas: Atlas) -> np.ndarray:
    """How surely the atlas has fluid in or beside each of its voxels (X, Y, Z), from 0 to 1.

    Elsewhere, a scan's fluid is a cavity left by disease, and must count.
    """
    return (ndimage.maximum_filter(atlas.tissues[..., FLUID], 3) / _BESIDE_FLUID).clip(max=1)


def save_maps(path: Path, bundles: Sequence[Bundle]) -> None:
    """Write the bundles' population maps to an array file, each under its bundle's label.

    A map is a table (P, 6): x, y, z in world RAS+ mm, density, trunk density and position.
    """
    tables = {each.definition.label: each.map.as_table(np.float32) for each in bundles if each.map}
    write_arrays(path, _FORMAT, tables)


def load_maps(path: Path) -> dict[str, BundleMap]:
    """Read the bundles' population maps, by label, from a file that `save_maps` wrote."""
    tables, _ = read_arrays(path, _FORMAT, "Run the participant level again")
    return {label: BundleMap.from_table(table) for label, table in tables.items()}


def _on_grid(source: BundleMap, grid: Grid, fitted: np.ndarray) -> BundleMap:
    """A tract's population map resampled to the voxel centres of ``grid``, with density of sum 1.

    Only the voxels of the mask ``fitted`` (X, Y, Z) are kept. The map is empty if they hold less
    than 80% of its density.
    """
    values = np.column_stack([source.density, source.trunk, source.trunk * source.positions])
    matrix = interpolation_matrix(source.points, grid)
    voxels = np.unique(matrix.indices)
    voxels = voxels[fitted.ravel()[voxels]]
    images = matrix[:, voxels].T @ values
    kept = images[:, 0] > _FRINGE * images[:, 0].max(initial=0)
    kept &= images[:, 0].sum() >= LEAST_COVERAGE * source.density.sum()
    density, trunk, along = images[kept].T
    centres = grid.to_world(np.column_stack(np.unravel_index(voxels[kept], grid.shape)))
    return BundleMap(centres, density / density.sum(), trunk, along / trunk.clip(1e-12))
