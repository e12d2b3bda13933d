"""Registration of another template to MNI152 (2009), by their T1w brains."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..dwi.grids import Grid
from ..dwi.sampling import resample
from ..errors import ProcessingError
from ..mni152 import T1W, read_template
from .contrast import ANISOTROPY, Contrast
from .pose import find_affine
from .registration import LOWEST_SCORE, match_score
from .transform import TemplateTransform
from .warp import find_warp

# These values were chosen by hand. benchmarks/templates.py measures the result.
#: The brains are compared on voxels of this size, after a Gaussian of this width, both in mm.
_RESOLUTION, _BLUR = 3.0, 1.0
#: The percentiles of a T1w brain that stand for fluid, dark grey matter and white matter.
_LEVELS = (2, 30, 90)
#: White matter is matched only if its detail correlates with the adult's above this.
_LEAST_WHITE_SCORE = 0.3


def link_to_atlas(t1w: np.ndarray, mask: np.ndarray, grid: Grid) -> TemplateTransform:
    """The transform from a template's world to the atlas's, from its T1w and mask (X, Y, Z).

    An infant's white matter is no brighter than its cortex, so there only the outline and the
    fluid are matched.
    """
    mni, mni_grid = read_template(T1W)
    own, target = _contrast(t1w, mask, grid), _contrast(mni, mni > 0, mni_grid)
    without_white = replace(own, images=own.images.copy())
    without_white.images[..., ANISOTROPY] = 0
    affine = find_affine(without_white, target)
    score = match_score(without_white, target, affine)
    if not score >= LOWEST_SCORE:
        raise ProcessingError(
            "The output template could not be matched to MNI152. Check its brain mask, or choose "
            "another of --output-spaces."
        )
    # The score of two images is the mean of theirs.
    white_score = 2 * match_score(own, target, affine) - score
    own = own if white_score > _LEAST_WHITE_SCORE else without_white
    return TemplateTransform(affine, *find_warp(own, target, affine), score)


def _contrast(t1w: np.ndarray, mask: np.ndarray, grid: Grid) -> Contrast:
    """The registration images of a T1w brain, with the share of white matter in place of FA."""
    fluid, grey, white = np.percentile(t1w[mask], _LEVELS)
    shares = (
        mask * ((t1w - low) / max(high - low, 1e-9)).clip(0, 1)
        for low, high in ((fluid, grey), (grey, white))
    )
    images = np.stack([mask, *shares, mask], axis=-1, dtype=np.float32)
    images = ndimage.gaussian_filter(images, _BLUR / grid.voxel_size, axes=(0, 1, 2))
    coarse = grid.with_resolution(_RESOLUTION)
    return Contrast(resample(images, grid, coarse), coarse)
