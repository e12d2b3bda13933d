"""Fitting each bundle's population map, from the bundles that were tracked in a cohort."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..dwi.grids import Grid
from ..dwi.sampling import interpolation_matrix, sample
from ..dwi.scan import Scan
from ..dwi.tensor import fit_tensor
from ..fod.csd import fit_csd
from ..fod.options import FodOptions
from ..registration.atlas import Atlas, BundleMap
from ..registration.fibre_warp import find_fibre_warp
from ..registration.registration import register_template
from .bundles import Bundle, tracked_bundles
from .field import fibre_field
from .regions import Definition
from .selection import nodes
from .tracker import probabilistic

#: The voxel size of the maps, in mm.
_SPACING = 2.0
#: Voxels below this share of a map's typical density are dropped. Chosen by hand.
_FRINGE = 0.05
#: Points along each trunk, which are closer than a voxel in the longest.
_NODES = 100

#: By a definition's digest, images (X, Y, Z, 3) on the maps' grid: the density of streamlines,
#: which sums to 1, that of their trunks, and that times the position along the trunk.
Densities = dict[str, np.ndarray]


def scan_densities(
    scan: Scan, mask: np.ndarray, atlas: Atlas, definitions: Sequence[Definition]
) -> Densities:
    """Track bundles in a realigned scan, and give each one's density images in template space.

    Tracking is probabilistic, on FODs from CSD. The images (X, Y, Z, 3), by each definition's
    digest, are the density of streamlines, that of their trunks, and that times the position along
    the trunk. Bundles that are not found are left out.
    """
    template = register_template(scan, mask, atlas)
    grid = scan.grid
    tensor = fit_tensor(scan, mask)
    fod = fit_csd(scan, mask, FodOptions()).wm
    tracker = probabilistic(fibre_field(fod, grid, mask, tensor.fa, tensor.md, tensor.s0))
    warp = find_fibre_warp(tensor, grid, atlas, template)
    places = warp.to_scan(_map_grid(atlas).points())
    return {
        bundle.definition.digest: _in_template(bundle, grid, places)
        for bundle in tracked_bundles(tracker, definitions, template.to_template)
        if bundle.found
    }


def mean_densities(members: Iterable[Densities]) -> Densities:
    """Each bundle's density images (X, Y, Z, 3), averaged over the scans or heads that have it.

    ``members`` holds each one's images by bundle digest, and is iterated once.
    """
    sums: Densities = {}
    counts: dict[str, int] = defaultdict(int)
    for member in members:
        for digest, images in member.items():
            sums[digest], counts[digest] = sums.get(digest, 0) + images, counts[digest] + 1
    return {digest: total / counts[digest] for digest, total in sums.items()}


def fit_bundle_maps(
    densities: Densities, definitions: Sequence[Definition], atlas: Atlas
) -> Mapping[str, BundleMap]:
    """The bundles' population maps by digest, from a cohort's mean density images (X, Y, Z, 3).

    Those are in template space at 2 mm. A bundle and its mirror image are averaged, so that left
    and right are measured alike.
    """
    known = {definition.digest for definition in definitions}
    shared = dict(densities)
    for right in definitions:
        left = right.on_the_left().digest
        if right.hemisphere == "R" and left in known:
            sides = ((right.digest, 1), (left, -1))
            if found := [densities[side][::sign] for side, sign in sides if side in densities]:
                shared[right.digest] = np.mean(found, axis=0)
                shared[left] = shared[right.digest][::-1]
    return {digest: _bundle_map(images, _map_grid(atlas)) for digest, images in shared.items()}


def _map_grid(atlas: Atlas) -> Grid:
    """The population maps' grid in template space, symmetric about x = 0 like the atlas's."""
    return atlas.grid.with_resolution(_SPACING)


def _in_template(bundle: Bundle, grid: Grid, places: np.ndarray) -> np.ndarray:
    """A bundle's density images (X, Y, Z, 3), moved from a scan's ``grid`` to the template.

    They are the density of streamlines and that of their trunks, each of sum 1, and the latter
    times the position along the trunk. ``places`` (X, Y, Z, 3) are where the template's voxels lie
    in the scan, in world RAS+ mm.
    """
    grid = grid.with_resolution(_SPACING)
    whole = interpolation_matrix(np.concatenate(bundle.streamlines), grid)
    trunks = interpolation_matrix(nodes(bundle.trunks, _NODES).reshape(-1, 3), grid)
    along = np.tile(np.linspace(0, 1, _NODES), len(bundle.trunks))
    images = np.stack([whole.sum(axis=0), trunks.sum(axis=0), along @ trunks], axis=-1)
    moved = sample(images.reshape(*grid.shape, 3), grid, places)
    return moved / moved.sum(axis=(0, 1, 2))[[0, 1, 1]]


def _bundle_map(images: np.ndarray, grid: Grid) -> BundleMap:
    kept = images[..., 0] > _FRINGE * np.sum(images[..., 0] ** 2)
    density, trunk, along = images[kept].T
    positions = along / trunk.clip(1e-12)
    return BundleMap(
        grid.to_world(np.argwhere(kept)), density / density.max(), trunk / trunk.max(), positions
    )
