"""Registration of a scan to the template, from diffusion contrast alone."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..dwi.grids import transform_points
from ..dwi.sampling import resample_mask, sample
from ..dwi.scan import Scan
from ..errors import ProcessingError, warn
from .atlas import Atlas, load_atlas
from .contrast import COMPARABLE, TISSUE, Contrast, at_atlas_resolution
from .pose import find_affine
from .transform import TemplateTransform
from .warp import find_warp

#: Right poses score above this, and wrong ones below it (benchmarks/registration.py).
LOWEST_SCORE = 0.3
#: Brains below this volume (ml) are smaller than nearly any adult's. It and the rest were chosen
#: by hand.
SMALLEST_ADULT = 950.0
#: The largest ratio between the affine's singular values that is accepted.
_MOST_STRETCH = 1.6
#: A larger share of the brain in cavities is reported.
_MOST_CAVITY = 0.06
#: The score is taken at least this far (mm) inside the brain.
_DEPTH = 7.0
#: Its detail is the difference of two Gaussians of these widths (σ, mm).
_DETAIL = (2.0, 10.0)


def register_template(
    scan: Scan,
    mask: np.ndarray,
    atlas: Path | Atlas | None = None,
    lesion: np.ndarray | None = None,
) -> TemplateTransform:
    """Find the affine and the smooth warp that take a scan to the atlas's template.

    The scan needs no bias correction, and may lie in any pose. Raises `ProcessingError` if the
    result does not match the atlas, and warns of a brain that is unlike the shipped atlas's.
    The voxels of a ``lesion`` (X, Y, Z) are not compared.
    """
    priors = atlas if isinstance(atlas, Atlas) else load_atlas(atlas)
    own = Contrast.of_scan(*at_atlas_resolution(scan, mask))
    compared = own if lesion is None else own.without(resample_mask(lesion, scan.grid, own.grid))
    transform = register_contrast(compared, Contrast.of_atlas(priors))
    if atlas is None:
        _check_adult(own, priors, transform.affine)
    return transform


def register_contrast(own: Contrast, target: Contrast) -> TemplateTransform:
    """The transform from ``own``'s world to ``target``'s. A poor match is a `ProcessingError`."""
    affine = find_affine(own, target)
    # A warp can make a wrong pose look right, so the affine is judged alone.
    score = match_score(own, target, affine)
    stretch = np.linalg.cond(affine[:3, :3])
    if not score >= LOWEST_SCORE:
        raise _failure(f"its detail correlates at {score:.2f}, below {LOWEST_SCORE}")
    if stretch > _MOST_STRETCH:
        raise _failure(f"it had to be stretched {stretch:.1f} times more one way than another")
    return TemplateTransform(affine, *find_warp(own, target, affine), score)


def _check_adult(scan: Contrast, atlas: Atlas, affine: np.ndarray) -> None:
    volume = atlas.brain.sum() * atlas.grid.voxel_volume / np.linalg.det(affine) / 1000
    if volume < SMALLEST_ADULT:
        warn(
            f"The brain holds about {volume:.0f} ml, which is small for an adult, and the atlas "
            "was made from adults. Check the registration, bias correction and bundles, or make "
            "an atlas for this age with build-atlas."
        )
    if (ignored := 1 - scan.images[scan.mask, COMPARABLE].mean()) > _MOST_CAVITY:
        warn(
            f"Large ventricles or cavities and their walls fill {ignored:.0%} of the brain, "
            "unlike the atlas's. Registration ignored them, so check the bundles near them."
        )


def match_score(scan: Contrast, atlas: Contrast, affine: np.ndarray) -> float:
    """The mean correlation of tissue and FA detail, deep enough that the outline plays no part.

    ``affine`` (4, 4) maps the scan's world to the atlas's.
    """
    scale = np.cbrt(np.linalg.det(affine))
    depth = ndimage.distance_transform_edt(scan.mask, sampling=scan.grid.voxel_size * scale)
    deep = (depth > _DEPTH) & (scan.images[..., COMPARABLE] > 0.5)
    if not deep.any():
        return 0.0
    points = transform_points(affine, scan.grid.points())
    placed = replace(scan, images=sample(atlas.images, atlas.grid, points))
    own, expected = (_detail(contrast, deep, scale) for contrast in (scan, placed))
    norms = np.linalg.norm(own, axis=0) * np.linalg.norm(expected, axis=0)
    correlations = np.sum(own * expected, axis=0) / np.maximum(norms, 1e-3)
    return float(correlations.sum() / max(own.any(axis=0).sum(), 1))


def _detail(contrast: Contrast, region: np.ndarray, scale: float) -> np.ndarray:
    """Tissue and FA (V, 2), band-passed without a look outside the region."""
    images = contrast.images[..., :COMPARABLE] * region[..., None]
    images[..., 0] = region
    blurred = (replace(contrast, images=images).smoothed(sigma / scale) for sigma in _DETAIL)
    fine, broad = (
        blur.images[region][:, TISSUE:] / blur.images[region][:, :1] for blur in blurred
    )
    return fine - broad


def _failure(cause: str) -> ProcessingError:
    return ProcessingError(
        f"The scan could not be registered to the template: {cause}. Check that it shows most of "
        "a brain above the noise, that the mask fits and that the voxel size is right. For heads "
        "unlike an adult's, make an atlas with build-atlas."
    )
