"""Estimating susceptibility distortion from an anatomical image, which shows the true shape.

A small network learns, from this one head, what the scan looks like wherever the anatomical image
looks a certain way. It sees only local features, so it cannot learn a distortion. The scan is
moved along its encoding onto that prediction, and the two steps take turns.
"""

from functools import partial

import numpy as np
import torch
from scipy import ndimage
from torch.nn.functional import interpolate

from ...dwi.grids import Grid, bounding_box, transform_points
from ...dwi.phase_encoding import PhaseEncoding
from ...dwi.sampling import regrid, sample
from ...dwi.scan import Scan
from ...numerics.descent import as_tensor
from .. import information as mi
from ..anatomy import Anatomy, align_anatomy
from .distortion import LEAST_JACOBIAN, Distortion, unfolded

# These values were chosen on benchmarks/anatomy.py.
#: Each round's spacing of the field's knots in mm, its blur in mm, and its share of the penalties
#: on size and slope. Those would hold a large distortion back from the start.
_ROUNDS = ((24.0, 4.0, 0.1), (16.0, 2.5, 0.2), (12.0, 1.5, 1.0), (9.0, 0.0, 1.0))
#: In mm: the finest lattice, how far it reaches beyond the brain, and how far the fit does.
_SPACING, _BOX, _NEAR = 3.0, 24.0, 10.0
#: The weights against the misfit of the field's size in mm, its slope, and its curvature in mm².
_EXTENT, _STIFFNESS, _BENDING = 0.0011, 0.6, 4.0
#: From this size in mm on, and from this slope on, a field costs ever less.
_SMALL, _GENTLE = 0.5, 0.019
#: A misfit counts less from this share of the brain's signal on.
_OUTLYING = 0.15
#: In mm. No head lies more still than this between two series.
_STILL = 0.7
#: The σ in mm of the features' scales.
_SCALES = (1.5, 3.0, 6.0, 12.0)
_WIDTH, _TRAINING_STEPS, _BATCH, _STEPS = 48, 250, 2048, 30


def fit_to_anatomy(
    scan: Scan, mask: np.ndarray, encoding: PhaseEncoding, anatomy: Anatomy
) -> Distortion:
    """Estimate a scan's susceptibility distortion from an anatomical image of the same head.

    The scan's volumes must be aligned. ``mask`` (X, Y, Z) is a rough one of the brain.
    """
    own = scan.grid
    axis = encoding.axis
    box = own.cropped(bounding_box(mask, int(np.ceil(_BOX / own.voxel_size.min()))))
    grid = box.near_size(np.maximum(own.voxel_size, _SPACING))
    brain = regrid(mask, own, grid, 1) > 0.5
    move = align_anatomy(anatomy, scan, mask)
    placed = Grid(anatomy.grid.shape, np.linalg.inv(move) @ anatomy.grid.affine)
    features = _features(Anatomy(anatomy.source, anatomy.image, placed).reduced(), grid, brain)
    near = ndimage.distance_transform_edt(~brain, grid.voxel_size) <= _NEAR
    near &= mi.within(placed, grid.points())
    images = np.stack(
        [
            regrid(mi.evened(each, mask, own), own, grid, 1)
            for each in (scan.mean_b0, scan.mean_weighted)
        ]
    )
    fit = _Fit(grid, axis, near)
    predictor = _Predictor(features[near])
    for spacing, blur, restraint in _ROUNDS:
        with torch.no_grad():
            corrected = fit.corrected(as_tensor(images))
        expected = np.zeros_like(images)
        expected[:, near] = predictor.fitted(corrected).T
        smooth = partial(ndimage.gaussian_filter, sigma=blur / grid.voxel_size, axes=(1, 2, 3))
        inside = smooth(near[None] * 1.0).clip(1e-3)
        fit.refine(
            as_tensor(smooth(images)),
            as_tensor(smooth(expected) / inside),
            spacing,
            restraint,
        )
    back = np.linalg.inv(mi.rigid_move(fit.pose.detach(), fit.centre).numpy())
    points = as_tensor(transform_points(back, own.points()).reshape(-1, 3))
    millimetres = mi.sampled(fit.shift[None], grid, points).numpy().reshape(own.shape)
    at = own.points()[mask]
    apart = at - transform_points(move @ back, at)
    millimetres += _constant(millimetres[mask], apart, fit.direction.numpy())
    return Distortion(unfolded(millimetres / own.voxel_size[axis], axis), own, encoding)


def _constant(shifts: np.ndarray, apart: np.ndarray, direction: np.ndarray) -> float:
    """The offset in mm to add to the brain's shifts (V,), whose constant part no image shows.

    ``apart`` (V, 3) is how far, in mm, the headers put the corrected head from the anatomical one.
    Along the phase encoding's unit ``direction`` (3,), that is the field's offset plus a move of
    the head. The two share it by their expected variances: the offset's is that of the shifts, and
    the move's follows from the rest of ``apart``.
    """
    along = np.mean(apart @ direction)
    middle = np.median(shifts)
    moved = _STILL**2 + np.square(apart - along * direction).sum(axis=1).mean()
    return float((along + middle) * shifts.var() / (shifts.var() + moved) - middle)


def _features(anatomy: Anatomy, grid: Grid, brain: np.ndarray) -> np.ndarray:
    """An anatomical image's local features (X, Y, Z, F) on ``grid``.

    They are its brightness, soft bins of that, and its local minimum and maximum, at several
    scales. The brightness is relative to its local mean within the mask ``brain`` (X, Y, Z).
    """
    fine = grid.near_size(np.full(3, _SCALES[0]))
    image = sample(anatomy.image, anatomy.grid, fine.points())
    image = mi.evened(image, regrid(brain, grid, fine, 1) > 0.5, fine).clip(0, 4)
    # Shares of each brightness, since a voxel of the scan mixes tissues.
    shares = [np.exp(-(((image - level) / 0.2) ** 2)) for level in np.linspace(0, 1.5, 6)]
    found = [ndimage.gaussian_filter(each, 1.0) for each in (image, *shares)]
    found += [rank(image, 5) for rank in (ndimage.minimum_filter, ndimage.maximum_filter)]
    coarse = [regrid(each, fine, grid, 1) for each in found]
    return np.stack(
        coarse
        + [
            ndimage.gaussian_filter(each, scale / grid.voxel_size)
            for scale in _SCALES[1:]
            for each in (coarse[0], coarse[1], coarse[-1])
        ],
        axis=-1,
    )


class _Predictor:
    """A small network that predicts the b0 and mean weighted signal from an anatomical image.

    ``features`` (V, F) describe the anatomical image around each of the V voxels.
    """

    def __init__(self, features: np.ndarray) -> None:
        self.features = as_tensor(
            (features - features.mean(axis=0)) / (features.std(axis=0) + 1e-6)
        )
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            self.network = torch.nn.Sequential(
                torch.nn.Linear(features.shape[1], _WIDTH),
                torch.nn.SiLU(),
                torch.nn.Linear(_WIDTH, _WIDTH),
                torch.nn.SiLU(),
                torch.nn.Linear(_WIDTH, 2),
            )

    def fitted(self, targets: torch.Tensor) -> np.ndarray:
        """Train the network further, and give its predicted b0 and mean weighted signal (V, 2).

        ``targets`` (2, V) are the observed values of those two images at its voxels.
        """
        search = torch.optim.Adam(self.network.parameters())
        rates = torch.optim.lr_scheduler.OneCycleLR(search, 1e-2, total_steps=_TRAINING_STEPS)
        draws = np.random.default_rng(0).integers(
            len(self.features), size=(_TRAINING_STEPS, _BATCH)
        )
        for rows in torch.from_numpy(draws):
            search.zero_grad()
            _misfit(self.network(self.features[rows]) - targets.T[rows]).backward()
            search.step()
            rates.step()
        with torch.no_grad():
            return self.network(self.features).numpy()


class _Fit:
    """The state of fitting a susceptibility distortion to an anatomical image.

    It is fitted within the mask ``near``. ``shift`` (X, Y, Z) is in mm along the phase-encoding
    ``axis`` of the grid. ``pose`` (6,) is a rigid correction to the first alignment, which took
    part of the distortion for a rotation.
    """

    def __init__(self, grid: Grid, axis: int, near: np.ndarray) -> None:
        self.grid = grid
        self.axis = axis
        self.near = torch.from_numpy(near)
        self.points = as_tensor(grid.points()[near])
        self.direction = as_tensor(grid.affine[:3, axis] / grid.voxel_size[axis])
        self.shift, self.pose = torch.zeros(grid.shape), torch.zeros(6, requires_grad=True)
        self.centre = grid.points()[near].mean(axis=0)

    def corrected(self, images: torch.Tensor, shift: torch.Tensor | None = None) -> torch.Tensor:
        """Images (C, X, Y, Z) without the distortion, as values (C, V) at the fitted voxels.

        ``shift`` (X, Y, Z), in mm, stands in for the current one.
        """
        shift = self.shift if shift is None else shift
        slope = torch.gradient(shift, spacing=self.grid.voxel_size[self.axis], dim=self.axis)[0]
        move = mi.rigid_move(self.pose, self.centre)
        seen = (
            self.points @ move[:3, :3].T + move[:3, 3] + shift[self.near][:, None] * self.direction
        )
        return mi.sampled(images, self.grid, seen) * (1 + slope[self.near]).clamp(LEAST_JACOBIAN)

    def refine(
        self, images: torch.Tensor, expected: torch.Tensor, spacing: float, restraint: float
    ) -> None:
        """Update the shift and the pose, so that the corrected images fit the ``expected`` ones.

        Both are (C, X, Y, Z). The change of the shift has knots ``spacing`` mm apart, and
        ``restraint`` scales the penalties on the shift's size and slope.
        """
        size = self.grid.voxel_size
        counts = np.maximum(np.round(size * self.grid.shape / spacing).astype(int), 2)
        knots = torch.zeros(1, 1, *counts, requires_grad=True)

        # A step in a knot then changes the images about as much as one in the pose.
        gain = float(np.prod(counts)) ** 0.5 / 2

        def changed() -> torch.Tensor:
            change = interpolate(
                gain * knots, self.grid.shape, mode="trilinear", align_corners=True
            )
            return self.shift + change[0, 0]

        def score() -> torch.Tensor:
            shift = changed()
            slopes = sum(_sparse(shift.diff(dim=axis) / size[axis], _GENTLE) for axis in range(3))
            extent = _sparse(shift[self.near], _SMALL)
            bends = sum(
                (shift.diff(2, axis) / size[axis] ** 2).square().sum() for axis in range(3)
            )
            misfit = _misfit(self.corrected(images, shift) - expected[:, self.near])
            penalty = restraint * (_EXTENT * extent + _STIFFNESS * slopes) + _BENDING * bends
            return -100 * (misfit + penalty / len(self.points))

        mi.maximise(score, [knots, self.pose], _STEPS)
        self.shift = changed().detach()


def _misfit(residuals: torch.Tensor) -> torch.Tensor:
    return _OUTLYING * (residuals.square() + _OUTLYING**2).sqrt().mean() * 2


def _sparse(values: torch.Tensor, small: float) -> torch.Tensor:
    """A robust penalty on values: the scalar Σ small²·log(1 + (value / small)²).

    It is quadratic up to ``small`` and then logarithmic, so spares a true field's few large
    values.
    """
    return small**2 * (values / small).square().log1p().sum()
