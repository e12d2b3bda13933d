"""Each hemisphere's white matter, grey matter and lateral ventricle.

The fluid is the scan's own. Only the atlas parts white from grey, since at 64 mT voxels that were
sorted by their own signal would be sorted by their noise, and that would bias their means.
"""

from dataclasses import replace

import numpy as np

from ..dwi.fluid import Fluid
from ..dwi.grids import Grid, unmask
from ..dwi.sampling import sample
from ..mni152.ventricles import COURSE, along, in_lateral_ventricles
from ..registration.atlas import GREY, WHITE, Atlas
from ..registration.transform import TemplateTransform
from .names import VENTRICLES
from .table import LEAST_SEEN, Region

TISSUES = {"WhiteMatter": WHITE, "GreyMatter": GREY}
SIDES = {"L": -1, "R": 1}
#: A voxel belongs to a tissue above this probability, and counts by how far it is above it.
_LEAST_PROBABILITY = 0.5
#: That of a voxel that is half fluid. Wetter ones are no part of a tissue's volume.
_LEAST_WEIGHT = 0.06
#: A volume is n/a unless this share of the ventricle's course was seen. Chosen by hand.
_WHOLE = 0.95


def tissue_regions(
    fluid: Fluid, fitted: np.ndarray, grid: Grid, atlas: Atlas, template: TemplateTransform
) -> list[Region]:
    """The white and the grey matter of each hemisphere, as four weighted regions of a scan.

    They hold the voxels of ``grid`` within the mask ``fitted`` (X, Y, Z). The weights come from
    the atlas's tissue probabilities, and are lowered by the scan's own fluid.
    """
    own = grid.points()[fitted]
    points = template.to_template(own)
    solid = fluid.tissue_weights(own)
    solid *= solid > _LEAST_WEIGHT
    priors = sample(atlas.tissues, atlas.grid, points)
    lattice = atlas.grid.points()
    regions = []
    for name, tissue in TISSUES.items():
        for side, sign in SIDES.items():
            expected = lattice[
                (atlas.tissues[..., tissue] > _LEAST_PROBABILITY) & (sign * lattice[..., 0] > 0)
            ]
            seen = sample(fitted, grid, template.to_scan(expected[::7])).mean() >= LEAST_SEEN
            likely = (priors[:, tissue] - _LEAST_PROBABILITY).clip(0) * (sign * points[:, 0] > 0)
            regions.append(
                Region.of_image(name, side, unmask(seen * likely * solid, fitted), grid)
            )
    return regions


def ventricle_regions(
    fluid: Fluid, brain: np.ndarray, template: TemplateTransform
) -> list[Region]:
    """The left and right lateral ventricles, as regions of the scan's fluid where MNI has them.

    The mask ``brain`` (X, Y, Z) is on the fluid's grid. The volume, in mm³, sums each voxel's
    share of fluid, so a wall counts in part.
    """
    grid = fluid.grid
    wet = fluid.share > 0
    points = template.to_template(grid.points()[wet])
    regions = []
    shares = fluid.share[wet] * in_lateral_ventricles(points)
    for side, sign in SIDES.items():
        own = unmask(shares * (sign * points[:, 0] > 0), wet)
        seen = sample(brain, grid, template.to_scan(along(COURSE * [sign, 1, 1]))).mean() >= _WHOLE
        region = Region.of_image(VENTRICLES, side, seen * (own - 0.5), grid)
        regions.append(
            replace(region, volume=float(own.sum()) * grid.voxel_volume if seen else np.nan)
        )
    return regions
