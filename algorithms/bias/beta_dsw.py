"""Beta-DSW (Olchanyi et al.): a bias field for each direction, under priors on the tensor."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from ..dwi.grids import Grid
from ..dwi.scan import Scan
from ..errors import warn
from ..numerics.threads import thread_map
from ..registration.ages import Usual
from ..registration.atlas import FLUID, load_atlas
from ..registration.contrast import apparent_diffusivity, at_atlas_resolution
from ..registration.registration import register_template
from ..registration.transform import TemplateTransform
from .direction_fields import fit_direction_fields
from .local_priors import LocalPriors
from .tissues import segment

#: A scan with less than this share of the atlas's anisotropy is reported. Chosen by hand.
LEAST_ANISOTROPY = 0.6
#: Tissue with a higher median ADC (mm²/s) is reported. An adult's is near 0.85e-3 at 3.5 mm.
#: Chosen by hand. Both limits move with the age that a brain's size suggests.
MOST_DIFFUSIVITY = 1.15e-3


def beta_dsw(
    scan: Scan,
    mask: np.ndarray,
    template: TemplateTransform | None = None,
    atlas: Path | None = None,
) -> np.ndarray:
    """The Beta-DSW bias field (X, Y, Z, N): the mean b0's field, times one for each direction.

    The directions' fields have a geometric mean of 1 over each shell in every voxel, so that
    dividing by them leaves the mean diffusivity as it was. ``template`` is the scan's registration
    to the ``atlas``, and is computed if not given. Warns of a brain that is unlike the atlas's.
    """
    template = template or register_template(scan, mask, atlas)
    coarse, inside = at_atlas_resolution(scan, mask)
    expected = load_atlas(atlas)
    priors = LocalPriors.at(coarse.grid.points()[inside], expected, template)
    tissues = segment(coarse, inside, priors.tissues)
    directional = fit_direction_fields(coarse, inside, priors, tissues.classes)

    usual = Usual.of_size(template.brain_volume(expected))
    if directional.anisotropy < LEAST_ANISOTROPY * usual.anisotropy:
        warn(
            f"The scan shows only {directional.anisotropy:.0%} of the anisotropy that the atlas "
            "expects, as in widespread disease, or with a wrong gradient table. "
            "The priors were weakened to match. Check the colour FA."
        )
    solid = tissues.classes[:, FLUID] <= np.median(tissues.classes[:, FLUID])
    diffusivity = np.median(apparent_diffusivity(coarse, inside)[inside][solid])
    if diffusivity > MOST_DIFFUSIVITY * usual.diffusivity and atlas is None:
        warn(
            f"The tissue's median ADC is {1e3 * diffusivity:.2f} µm²/ms, well above what is "
            "usual in a brain of this size. Bias correction kept it."
        )
    log_bias = directional.log_bias + tissues.log_bias[..., None]
    return np.exp(_extrapolated(log_bias, coarse.grid, scan.grid))


def _extrapolated(fields: np.ndarray, grid: Grid, target: Grid) -> np.ndarray:
    """Fields (X, Y, Z, N) resampled to a larger or finer grid, held constant beyond their own."""
    matrix = np.linalg.inv(grid.affine) @ target.affine

    def extend(field: np.ndarray) -> np.ndarray:
        return ndimage.affine_transform(
            field, matrix, output_shape=target.shape, output=np.float32, order=1, mode="nearest"
        )

    return np.stack(thread_map(extend, np.moveaxis(fields, 3, 0)), axis=-1)
