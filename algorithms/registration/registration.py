"""Registration of a scan to the template, from diffusion contrast alone."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..dwi.grids import transform_points
from ..dwi.sampling import resample_mask, sample, sample_held
from ..dwi.scan import Scan
from ..errors import ProcessingError, warn
from .ages import ADULT, Usual
from .atlas import Atlas, load_atlas
from .contrast import COMPARABLE, TISSUE, Contrast, at_atlas_resolution
from .growth import deflate
from .pose import find_affine
from .transform import TemplateTransform
from .warp import SPACING, find_warp

#: Right poses score above this, and wrong ones below it (benchmarks/registration.py).
LOWEST_SCORE = 0.3
# These values were chosen by hand.
#: The largest ratio between the affine's singular values that is accepted.
_MOST_STRETCH = 1.6
#: A healthy brain lies between these shares of the usual volume at its age.
_USUAL_SIZE = (0.7, 1.45)
#: One score is clearly higher than another from this difference on.
_CLEARLY = 0.05
#: A larger share of the brain in cavities is reported.
_MOST_CAVITY = 0.06
#: The score is taken at least this far (mm) inside the brain.
_DEPTH = 7.0
#: Its detail is the difference of two Gaussians of these widths (σ), in the scan's own mm, since
#: a finer band would hold mostly noise in a small head.
_DETAIL = (2.0, 10.0)


def register_template(
    scan: Scan,
    mask: np.ndarray,
    atlas: Path | Atlas | None = None,
    lesion: np.ndarray | None = None,
    age: float | None = None,
) -> TemplateTransform:
    """Find the affine and the warp that take a scan to the atlas's template.

    The scan needs no bias correction, and may lie in any pose. Raises `ProcessingError` if the
    result does not match the atlas, and warns of large cavities, and of a size that is unusual at
    this ``age`` in years. The voxels of a ``lesion`` (X, Y, Z) are not compared.
    """
    priors = atlas if isinstance(atlas, Atlas) else load_atlas(atlas)
    own = Contrast.of_scan(*at_atlas_resolution(scan, mask))
    compared = own if lesion is None else own.without(resample_mask(lesion, scan.grid, own.grid))
    transform = register_contrast(compared, Contrast.of_atlas(priors))
    if atlas is None or (age is not None and age < ADULT):
        _check_size(transform.brain_volume(priors), age)
    if (ignored := 1 - own.images[own.mask, COMPARABLE].mean()) > _MOST_CAVITY:
        warn(
            f"Fluid-filled cavities and their walls fill {ignored:.0%} of the brain. Registration "
            "ignored them, so check the bundles and the ventricles near them."
        )
    return transform


def register_contrast(own: Contrast, target: Contrast) -> TemplateTransform:
    """Register the images ``own`` to ``target``, by an affine and then a nonlinear warp.

    The transform leads from ``own``'s world to ``target``'s, and shrinks enlarged ventricles.
    Raises `ProcessingError` for a poor match.
    """
    still = own.without(thick := own.thick_fluid)
    grid = target.grid.with_resolution(SPACING)
    affine = find_affine(still, target)
    own, deflation = deflate(own, target, affine, grid)
    # A warp can make a wrong pose look right, so the score comes before it.
    score = match_score(own, target, affine)
    if thick.any() and (unmoved := match_score(still, target, affine)) > score + _CLEARLY:
        own = still
        deflation = 0 * deflation
        score = unmoved
        warn(
            "The tissue around the large ventricles lies where the atlas has it, so their fluid "
            "seems to have replaced tissue and not moved it. Registration ignored them. Check the "
            "bundles beside them, and do not trust their volume."
        )
    stretch = np.linalg.cond(affine[:3, :3])
    if not score >= LOWEST_SCORE:
        raise _failure(f"its detail correlates at {score:.2f}, below {LOWEST_SCORE}")
    if stretch > _MOST_STRETCH:
        raise _failure(f"it had to be stretched {stretch:.1f} times more one way than another")
    warp = sample_held(find_warp(own, target, affine)[1], grid, grid.points() + deflation)
    return TemplateTransform(affine, grid, deflation + warp, score)


def _check_size(volume: float, age: float | None) -> None:
    usual = Usual.at(ADULT if age is None else age)
    found = f"The brain holds about {volume:.0f} ml"
    small, large = volume < _USUAL_SIZE[0] * usual.volume, volume > _USUAL_SIZE[1] * usual.volume
    if age is None and small:
        warn(
            f"{found}, which is small for an adult. If this is a child, give the age in "
            "participants.tsv, as age or age_months, so that the scan can be judged against it."
        )
    elif age is not None and (small or (large and age < ADULT)):
        warn(
            f"{found}, where {usual.volume:.0f} ml is usual at the age that the tables give. "
            "Check that age and its unit, and the brain mask."
        )


def match_score(scan: Contrast, atlas: Contrast, affine: np.ndarray) -> float:
    """How well an affine registers a scan: the correlation of its detail with the atlas's.

    It is a weighted mean over the band-passed tissue and FA images, taken over 7 mm inside the
    brain so that the outline plays no part. ``affine`` (4, 4) maps the scan's world to the
    atlas's.
    """
    scale = np.cbrt(np.linalg.det(affine))
    depth = ndimage.distance_transform_edt(scan.mask, sampling=scan.grid.voxel_size * scale)
    deep = (depth > _DEPTH) & (scan.images[..., COMPARABLE] > 0.5)
    if not deep.any():
        return 0.0
    points = transform_points(affine, scan.grid.points())
    placed = replace(scan, images=sample(atlas.images, atlas.grid, points))
    own, expected = (_detail(contrast, deep) for contrast in (scan, placed))
    norms = np.linalg.norm(own, axis=0) * np.linalg.norm(expected, axis=0)
    correlations = np.sum(own * expected, axis=0) / np.maximum(norms, 1e-3)
    # An infant's FA is mostly noise.
    volume = atlas.mask.sum() * atlas.grid.voxel_volume / scale**3 / 1000
    weights = own.any(axis=0) * np.array([1, Usual.of_size(volume).anisotropy ** 2])
    return float(correlations @ weights / max(weights.sum(), 1))


def _detail(contrast: Contrast, region: np.ndarray) -> np.ndarray:
    """The tissue share and FA (V, 2) in a mask, band-passed between Gaussians of σ 2 and 10 mm.

    The filters use only the V voxels of that mask, ``region`` (X, Y, Z).
    """
    images = contrast.images[..., :COMPARABLE] * region[..., None]
    images[..., 0] = region
    blurred = (replace(contrast, images=images).smoothed(sigma) for sigma in _DETAIL)
    fine, broad = (
        blur.images[region][:, TISSUE:] / blur.images[region][:, :1] for blur in blurred
    )
    return fine - broad


def _failure(cause: str) -> ProcessingError:
    return ProcessingError(
        f"The scan could not be registered to the template: {cause}. Check that it shows most of "
        "a brain above the noise, that the mask fits and that the voxel size is right."
    )
