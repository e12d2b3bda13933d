"""One scan of a uniform liquid, and how far each weighted volume departs from its true signal."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ..dwi.gradients import Gradients
from ..dwi.grids import Grid
from ..dwi.sampling import sample
from ..dwi.scan import Scan
from ..errors import InputError

# These values were chosen by hand.
#: The σ in mm over which the signal is averaged, and the depth in mm of the rim that is not used.
_SMOOTHING, _RIM = 3.5, 5.0
#: The phantom is brighter than the first share of its own median, however it is shaded, and the
#: air is darker than the second.
_INSIDE, _AIR = 0.4, 0.15
#: In millilitres. Anything smaller shows too little of the scanner's fields, and counts as a vial.
_LEAST_VOLUME = 200
#: A vial is read in so many parts, and needs a voxel for each.
VIAL_SHAPE = (2, 2, 2)
#: A voxel below this share of a vial's signal is dry, and the second share of its mask may be.
_DRY, _MOST_DRY = 0.25, 0.02
#: No scanner's fault changes a diffusivity by this factor, and the signal by this log too.
_MOST_DISAGREEMENT, _MOST_GAIN = 1.8, 0.35
#: A shell's power must be the first multiple of the noise's to be measured. The floor is never
#: known exactly, so it must be the second if another shell's is.
_LEAST_POWER, _CLEAR_POWER = 0.5, 4.0
#: The liquid's own scatter replaces the air's floor if it is this many times as high.
_NOISIER = 1.25
#: Below this b-value in s/mm², the imaging gradients add much of the weighting.
_WEAK = 300


@dataclass(frozen=True, eq=False)
class Phantom:
    """A calibration scan of a uniform liquid of known ``diffusivity`` (mm²/s).

    ``source`` is its file. The liquid fills the ``mask`` (X, Y, Z), or else is the whole object.
    """

    source: Path
    scan: Scan
    diffusivity: float
    sidecar: Mapping[str, Any]
    mask: np.ndarray | None = None

    @property
    def table(self) -> Gradients:
        """The gradient table of the phantom's W weighted volumes."""
        return self.scan.gradients[~self.scan.gradients.is_b0]

    @property
    def is_vial(self) -> bool:
        """Whether the phantom has a mask under 200 ml, too small to map errors in space."""
        return self.mask is not None and self._millilitres(self.mask) < _LEAST_VOLUME

    def on_grid(self, grid: Grid) -> "Reading":
        """Measure the phantom's log(S/S0) + b·D around each point of a grid in the magnet's frame.

        That is 0 for a perfect scanner. The noise floor is removed first.
        """
        scan, inner, size = self.scan, self._inner, self.scan.grid.voxel_size
        images = np.concatenate(
            [self._power * inner[..., None], inner[..., None], self._liquid[..., None]], -1
        )
        smooth = ndimage.gaussian_filter(images, _SMOOTHING / size, axes=(0, 1, 2))
        local = sample(smooth, scan.grid, grid.points())
        share = local[..., -2]
        covered = local[..., -1] > 0.25
        power = local[..., :-2] / share[..., None].clip(1e-6)
        used = share > 0.3
        # Weights that followed the volume's own noise would favour its high values.
        broad = _mean_around(power.clip(0), used, np.full(3, 1.5))
        return self._reading(power, (used * share)[..., None] * broad, covered)

    def as_vial(self) -> "Reading":
        """Measure a vial's log(S/S0) + b·D, which is 0 for a perfect scanner, in 8 equal parts.

        The parts form a nominal 2×2×2 grid, without positions. Raises `InputError` if the mask is
        too small, or reaches outside the liquid.
        """
        if self._inner.sum() < (count := int(np.prod(VIAL_SHAPE))):
            cause = f"its mask holds only {self._inner.sum()} voxels"
            raise InputError(self.source, cause, f"Draw at least {count} within the vial")
        b0 = self.scan.mean_b0[self._inner]
        dry = (b0 < _DRY * np.percentile(b0, 90)) | ~self._bright(_AIR)[self._inner]
        if dry.mean() > _MOST_DRY:
            cause = f"{dry.mean():.0%} of its mask lies outside the liquid"
            raise InputError(self.source, cause, "Draw it clear of the vial's wall and ends")
        values = self._power[self._inner]
        power = np.array([part.mean(axis=0) for part in np.array_split(values, count)])
        weights = np.broadcast_to(power.mean(axis=0).clip(0), (*VIAL_SHAPE, power.shape[1]))
        return self._reading(power.reshape(weights.shape), weights, np.ones(VIAL_SHAPE, bool))

    def _reading(self, power: np.ndarray, weights: np.ndarray, covered: np.ndarray) -> "Reading":
        b0 = self.scan.gradients.is_b0
        power = power.clip(1e-12)
        s0 = power[..., b0].mean(axis=-1, keepdims=True)
        excess = np.log(power[..., ~b0] / s0) / 2 + self.table.bvals * self.diffusivity
        precision = weights[..., ~b0] / np.median(s0[weights.any(axis=-1)]) * self._above_noise
        reading = Reading(self, excess, precision, covered)
        self._check_diffusivity(reading)
        return reading

    def _check_diffusivity(self, reading: "Reading") -> None:
        used = reading.telling
        excess = np.mean(reading.mean_excess[used])
        measured = self.diffusivity - excess / self.table.bvals[used].mean()
        near = (
            self.diffusivity / _MOST_DISAGREEMENT
            < measured
            < self.diffusivity * _MOST_DISAGREEMENT
        )
        if not near and abs(excess) > _MOST_GAIN:
            raise InputError(
                self.source,
                f"its diffusivity measures {measured:.2g} mm²/s, which no fault of a scanner "
                f"makes of the {self.diffusivity:g} that was given",
                "Check --diffusivity and its order, any --mask, and that the volumes share one "
                "intensity scale",
            )

    @cached_property
    def _above_noise(self) -> np.ndarray:
        """Whether each weighted volume's shell stands clear enough of the noise, (W,) bool."""
        weighted, table = ~self.scan.gradients.is_b0, self.table
        power, floor = self._power[self._inner], self._floor[self._inner]
        ratios = (power.mean(axis=0) / floor.mean(axis=0).clip(1e-30))[weighted]
        for shell in table.shells.values():
            ratios[shell] = np.median(ratios[shell])
        best = ratios[~weakly_weighted(table)].max()
        if best < _LEAST_POWER:
            cause = "the phantom's weighted volumes are lost in the noise"
            remedy = "Use a liquid of lower diffusivity, or more averages"
            raise InputError(self.source, cause, remedy)
        return ratios >= min(best, _CLEAR_POWER)

    @cached_property
    def _power(self) -> np.ndarray:
        """The squared signal (X, Y, Z, N), debiased by subtracting the noise's mean square."""
        return self.scan.data**2 - self._floor

    @cached_property
    def _floor(self) -> np.ndarray:
        """The phantom's noise floor (X, Y, Z, N), as the mean square of the noise.

        It is measured in the air. Parallel imaging raises it within the object, and scanners may
        blank the air, so the liquid's own scatter is used where it is clearly higher: in Rician
        noise, a squared magnitude of mean P and variance V holds a squared signal of √(P² − V).
        """
        squares = self.scan.data**2
        inner = self._inner
        size = self.scan.grid.voxel_size
        air = ndimage.distance_transform_edt(~ndimage.binary_fill_holes(self._bright(_AIR)), size)
        air = (air > 12) & (self.scan.data.min(axis=-1) > 0)
        in_air = squares[air].mean(axis=0) if air.sum() >= 500 else np.zeros_like(squares[0, 0, 0])
        mean = _mean_around(squares, inner, 6 / size).clip(1e-30)
        scatter = _mean_around((squares * inner[..., None] / mean - 1) ** 2, inner, 10 / size)
        own = mean * (1 - np.sqrt(1 - scatter.clip(max=1)))
        return np.where(np.median(own[inner], axis=0) > _NOISIER * in_air, own, in_air)

    @cached_property
    def _liquid(self) -> np.ndarray:
        if self.mask is not None:
            return self.mask
        labels, _ = ndimage.label(self._bright(_INSIDE))
        body = labels == np.bincount(labels[labels > 0]).argmax()
        if (volume := self._millilitres(body)) < _LEAST_VOLUME:
            cause = f"it shows a uniform part of only {volume:.0f} ml"
            remedy = "Scan a uniform phantom of a head's size, or give a vial's --mask"
            raise InputError(self.source, cause, remedy)
        return body

    @cached_property
    def _inner(self) -> np.ndarray:
        """The mask (X, Y, Z) of the liquid without its rim. A user's mask has none already."""
        if self.mask is not None:
            return self.mask
        size = self.scan.grid.voxel_size
        return ndimage.distance_transform_edt(self._liquid, size) > _RIM + size.min() / 2

    def _bright(self, share: float) -> np.ndarray:
        image = ndimage.gaussian_filter(self.scan.mean_b0, 2 / self.scan.grid.voxel_size)
        return image > share * np.median(image[image > np.average(image, weights=image) / 2])

    def _millilitres(self, mask: np.ndarray) -> float:
        return float(mask.sum() * self.scan.grid.voxel_volume / 1000)


@dataclass(frozen=True, eq=False)
class Reading:
    """A phantom's excess log signal, log(S/S0) + b·D, which is 0 in a faultless scanner.

    ``excess`` (X, Y, Z, W) holds it for the W weighted volumes. Its ``precision`` (X, Y, Z, W)
    follows the signal's power, and is 0 outside the liquid and for a volume that lies in the
    noise. ``covered`` (X, Y, Z) is where the liquid was.
    """

    phantom: Phantom
    excess: np.ndarray
    precision: np.ndarray
    covered: np.ndarray

    @property
    def weighting(self) -> np.ndarray:
        """The product b·D (W,) of each weighted volume's b-value and the liquid's diffusivity."""
        return self.phantom.table.bvals * self.phantom.diffusivity

    @property
    def measured(self) -> np.ndarray:
        """Whether each weighted volume stands above the noise, (W,) bool."""
        return np.asarray(self.precision.any(axis=(0, 1, 2)))

    @property
    def telling(self) -> np.ndarray:
        """A mask (W,) of the weighted volumes that are reliable enough to calibrate others by.

        They stand above the noise, and have b-values of at least 300 s/mm² unless none has.
        """
        return self.measured & ~weakly_weighted(self.phantom.table)

    @property
    def mean_excess(self) -> np.ndarray:
        """Each weighted volume's mean (W,) of log(S/S0) + b·D over the liquid, by precision.

        It is 0 for a volume that lies in the noise.
        """
        total = self.precision.sum(axis=(0, 1, 2)).clip(1e-30)
        return np.sum(self.precision * self.excess, axis=(0, 1, 2)) / total


def weakly_weighted(table: Gradients) -> np.ndarray:
    """A mask (N,) of the volumes with b below 300 s/mm². It is all false if all are below."""
    weak = table.bvals < _WEAK
    return weak & ~weak.all()


def _mean_around(images: np.ndarray, within: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The local means of images (X, Y, Z, N) within a mask, over a Gaussian of (3,) voxels."""
    sums, share = (
        ndimage.gaussian_filter(each * within[..., None], sigma, axes=(0, 1, 2))
        for each in (images, np.float32(1))
    )
    return sums / share.clip(1e-6)
