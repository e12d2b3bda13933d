"""The field from two b0 images of opposite phase encodings (Andersson 2003)."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...dwi.grids import Grid, bounding_box
from ...dwi.sampling import regrid, resample_mask
from ...errors import InputError, ProcessingError, warn
from ...numerics.splines import interpolate, spline_coefficients
from ..motion.between import steady_mean
from .distortion import Distortion
from .echo_planar import EchoPlanarImage
from .solver import Estimate, Level
from .sources import OppositeImage

# These values were chosen on benchmarks/susceptibility.py.
#: Each level's spacing and blur in mm, and its most steps. No lattice is finer than the image.
_LEVELS = ((10.0, 9.0, 12), (6.0, 5.0, 10), (4.0, 2.8, 8), (2.5, 1.5, 6), (2.5, 0.0, 6))
#: The lattice reaches this many mm beyond the brain, which is further than it can be displaced.
_MARGIN = 24.0
#: Correlations of the corrected images, below which there is a warning and a failure. Real pairs
#: reach 0.97 and more.
_GOOD_MATCH, _LEAST_MATCH = 0.9, 0.6
#: The partner must show this share of the brain, and this much to go without a warning.
_LEAST_COVERAGE, _GOOD_COVERAGE = 0.5, 0.9
#: In mm. Hardly any head is displaced less than this in a twentieth of its brain.
_LEAST_DISTORTION = 0.3
_REMEDY = "Link the right image, or pass --susceptibility none"


@dataclass(frozen=True, eq=False)
class PairFit:
    """The first image's ``distortion``, and the two corrected images (X, Y, Z) on its grid."""

    distortion: Distortion
    corrected: np.ndarray
    partner: np.ndarray
    #: (X, Y, Z): the partner as it was acquired, on that grid, and the voxels that it shows.
    partner_before: np.ndarray
    shared: np.ndarray


def fit_pair(own: EchoPlanarImage, partner: EchoPlanarImage, mask: np.ndarray) -> PairFit:
    """The distortion of ``own``, with a rough brain mask (X, Y, Z). The grids may differ."""
    size = own.grid.voxel_size
    box = own.grid.cropped(bounding_box(mask, int(np.ceil(_MARGIN / size.min()))))
    centre, level = own.grid.to_world(np.argwhere(mask).mean(axis=0)), np.median(own.image[mask])
    # Distortion keeps the sum of the signal.
    totals = [np.sum(each.image**2) / np.sum(each.image) for each in (own, partner)]
    images = own.scaled(1 / level), partner.scaled(totals[0] / totals[1] / level)
    grid, estimate = box, Estimate(np.zeros(box.shape, np.float32), np.zeros(6))
    for spacing, blur, steps in _LEVELS:
        finer = box.with_shape(np.maximum(box.near_size(np.maximum(size, spacing)).shape, 3))
        estimate = replace(estimate, shift=regrid(estimate.shift, grid, finer, 1))
        grid = finer
        estimate = Level(*images, grid, centre, blur).refined(estimate, steps)

    whole = Level(*images, own.grid, centre, 0.0)
    shift = _extended(estimate.shift, grid, own.grid)
    estimate = whole.with_offset_shared(replace(estimate, shift=whole.unfolded(shift)), mask)
    after, before = whole.views(estimate), whole.views(Estimate(0 * shift, np.zeros(6)))
    distortion = Distortion(estimate.shift / size[own.encoding.axis], own.grid, own.encoding)
    return PairFit(
        distortion,
        level * after.own,
        level * after.partner,
        level * estimate.gain * before.partner,
        after.inside > 0.5,
    )


def partner_image(source: OppositeImage, grid: Grid, mask: np.ndarray) -> EchoPlanarImage:
    """The mean of a partner's b0 volumes. ``mask`` (X, Y, Z) is the scan's, on ``grid``."""
    volumes, its_grid = source.read()
    brain = resample_mask(mask, grid, its_grid)
    if (
        share := brain.sum() * its_grid.voxel_volume / (mask.sum() * grid.voxel_volume)
    ) < _LEAST_COVERAGE:
        raise InputError(source.image, f"it covers only {share:.0%} of the scan's brain", _REMEDY)
    if share < _GOOD_COVERAGE:
        warn(
            f"{source.image.name} covers {share:.0%} of the brain. Elsewhere the field was "
            "extrapolated, and the distortion may remain."
        )
    return EchoPlanarImage(steady_mean(volumes, its_grid, brain), its_grid, source.encoding)


def check_pair(fit: PairFit, mask: np.ndarray, partner: Path) -> float:
    """The correlation of the corrected images in the brain. Objects if the fit is doubtful."""
    brain = fit.distortion.carried(mask) & fit.shared
    score = float(np.corrcoef(fit.corrected[brain], fit.partner[brain])[0, 1])
    cause = (
        f"Even once corrected, the b0 correlates with {partner.name} at only {score:.2f}. The two "
        "may differ in contrast, or not be opposite."
    )
    if not score >= _LEAST_MATCH:
        raise ProcessingError(f"{cause} {_REMEDY}.")
    if score < _GOOD_MATCH:
        warn(f"{cause} Look at the report's figure.")
    elif np.percentile(np.abs(fit.distortion.millimetres[brain]), 95) < _LEAST_DISTORTION:
        warn(
            f"The b0 hardly differs from {partner.name}. If the two are not truly opposite, the "
            "distortion remains."
        )
    return score


def _extended(shift: np.ndarray, lattice: Grid, grid: Grid) -> np.ndarray:
    """The shift at every voxel. Beyond the lattice it keeps its last value."""
    voxels = np.moveaxis(lattice.to_voxels(grid.points()), -1, 0)
    return interpolate(spline_coefficients(shift), voxels, order=3)
