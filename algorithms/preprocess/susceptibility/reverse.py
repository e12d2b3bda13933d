"""Susceptibility distortion from two b0 images of opposite phase encodings (Andersson 2003)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...dwi.grids import Grid, bounding_box
from ...dwi.sampling import regrid, resample_mask
from ...numerics.splines import interpolate, spline_coefficients
from .distortion import Distortion
from .echo_planar import EchoPlanarImage
from .solver import Estimate, Level

# These values were chosen on benchmarks/susceptibility.py.
#: Each level's spacing and blur in mm, and its most steps. No lattice is finer than the image.
_LEVELS = ((10.0, 9.0, 12), (6.0, 5.0, 10), (4.0, 2.8, 8), (2.5, 1.5, 6), (2.5, 0.0, 6))
#: The lattice reaches this many mm beyond the brain, which is further than it can be displaced.
_MARGIN = 24.0


@dataclass(frozen=True, eq=False)
class PairFit:
    """The result of fitting two b0 images of opposite phase encodings.

    It holds the first image's ``distortion``, and the two corrected images (X, Y, Z) on its grid.
    """

    distortion: Distortion
    corrected: np.ndarray
    partner: np.ndarray
    #: (X, Y, Z): the partner as it was acquired, on that grid, and the voxels that it shows.
    partner_before: np.ndarray
    shared: np.ndarray


def fit_pair(own: EchoPlanarImage, partner: EchoPlanarImage, mask: np.ndarray) -> PairFit:
    """Estimate the distortion of the b0 ``own`` from a ``partner`` of opposite phase encoding.

    ``mask`` (X, Y, Z) is a rough one of the brain in ``own``. The two grids may differ.
    """
    size = own.grid.voxel_size
    level = np.median(own.image[mask])
    last, estimate = _estimated(own, partner, mask, _LEVELS)
    whole = Level(*last.images, own.grid, last.centre, 0.0)
    shift = _extended(estimate.shift, last.grid, own.grid)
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


def misfit_along(
    axis: int, own: EchoPlanarImage, partner: EchoPlanarImage, mask: np.ndarray
) -> float:
    """The RMS difference between two b0 images, once corrected by a coarse field along ``axis``.

    The difference is a share of the brain's signal. ``axis`` is a voxel axis of ``own``, and the
    partner's is the nearest one in the world.
    """
    own = replace(own, encoding=replace(own.encoding, axis=axis))
    cosines = own.direction @ partner.grid.affine[:3, :3] / partner.grid.voxel_size
    encoding = replace(partner.encoding, axis=int(np.abs(cosines).argmax()))
    level, estimate = _estimated(own, replace(partner, encoding=encoding), mask, _LEVELS[:2])
    views = level.views(estimate)
    brain = views.inside * resample_mask(mask, own.grid, level.grid)
    return float(np.average((views.own - views.partner) ** 2, weights=brain) ** 0.5)


def _estimated(
    own: EchoPlanarImage,
    partner: EchoPlanarImage,
    mask: np.ndarray,
    levels: Sequence[tuple[float, float, int]],
) -> tuple[Level, Estimate]:
    """Fit the distortion of two opposite b0 images, and give the last level and its estimate.

    Each of the ``levels``, from coarse to fine, is a spacing in mm, a blur in mm and the most
    steps. The last level's images are in units of the median of ``own`` within the brain ``mask``.
    """
    size = own.grid.voxel_size
    box = own.grid.cropped(bounding_box(mask, int(np.ceil(_MARGIN / size.min()))))
    centre = own.grid.to_world(np.argwhere(mask).mean(axis=0))
    unit = np.median(own.image[mask])
    # Distortion keeps the sum of the signal.
    totals = [np.sum(each.image**2) / np.sum(each.image) for each in (own, partner)]
    images = own.scaled(1 / unit), partner.scaled(totals[0] / totals[1] / unit)
    grid = box
    estimate = Estimate(np.zeros(box.shape, np.float32), np.zeros(6))
    for spacing, blur, steps in levels:
        finer = box.with_shape(np.maximum(box.near_size(np.maximum(size, spacing)).shape, 3))
        estimate = replace(estimate, shift=regrid(estimate.shift, grid, finer, 1))
        grid = finer
        level = Level(*images, finer, centre, blur)
        estimate = level.refined(estimate, steps)
    return level, estimate


def _extended(shift: np.ndarray, lattice: Grid, grid: Grid) -> np.ndarray:
    """A shift on a ``lattice``, interpolated to every voxel (X, Y, Z) of ``grid``.

    Beyond the lattice it keeps its last value.
    """
    voxels = np.moveaxis(lattice.to_voxels(grid.points()), -1, 0)
    return interpolate(spline_coefficients(shift), voxels, order=3)
