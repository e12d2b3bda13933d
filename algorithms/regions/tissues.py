"""Each hemisphere's white and grey matter, from the atlas."""

import numpy as np

from ..dwi.grids import Grid
from ..dwi.sampling import sample
from ..registration.atlas import GREY, WHITE, Atlas
from ..registration.transform import TemplateTransform
from ..tracts.placement import fluid_beside, own_fluid
from .table import LEAST_SEEN, Region

TISSUES = {"WhiteMatter": WHITE, "GreyMatter": GREY}
SIDES = {"L": -1, "R": 1}
#: A voxel belongs to a tissue above this probability, and counts by how far it is above it.
_LEAST_PROBABILITY = 0.5


def tissue_regions(
    diffusivity: np.ndarray,
    fitted: np.ndarray,
    grid: Grid,
    atlas: Atlas,
    template: TemplateTransform,
) -> list[Region]:
    """On the grid of a map of MD or ADC (X, Y, Z), which is known where ``fitted`` is true.

    As for tracts, the scan's own fluid is left out only beside the atlas's.
    """
    points = template.to_template(grid.points()[fitted])
    priors = sample(
        np.concatenate([atlas.tissues, fluid_beside(atlas)[..., None]], -1), atlas.grid, points
    )
    solid = 1 - priors[:, -1] * own_fluid(diffusivity, fitted)[fitted]
    lattice, regions = atlas.grid.points(), []
    for name, tissue in TISSUES.items():
        for side, sign in SIDES.items():
            expected = lattice[
                (atlas.tissues[..., tissue] > _LEAST_PROBABILITY) & (sign * lattice[..., 0] > 0)
            ]
            seen = sample(fitted, grid, template.to_scan(expected[::7])).mean() >= LEAST_SEEN
            weights = np.zeros(grid.shape)
            weights[fitted] = (
                (priors[:, tissue] - _LEAST_PROBABILITY).clip(0)
                * solid
                * (sign * points[:, 0] > 0)
            )
            regions.append(Region.of_image(name, side, seen * weights, grid))
    return regions
