"""What one scan of a uniform phantom says of each weighted volume."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ..dwi.gradients import Gradients
from ..dwi.grids import Grid
from ..dwi.sampling import sample
from ..dwi.scan import Scan
from ..errors import InputError, warn

# These values were chosen by hand.
#: The σ in mm over which the signal is averaged, and the depth in mm of the rim that is not used.
_SMOOTHING, _RIM = 3.5, 5.0
#: The phantom is brighter than this share of its own median, however it is shaded.
_INSIDE = 0.4
#: In millilitres.
_LEAST_VOLUME = 200
#: The measured diffusivity may differ from the given one by this factor.
_MOST_DISAGREEMENT = 1.8
#: A weighted volume's power must be this share of the noise's to be measured.
_LEAST_POWER = 0.5


@dataclass(frozen=True, eq=False)
class Phantom:
    """A scan of a uniform liquid of known ``diffusivity`` (mm²/s), from the file ``source``."""

    source: Path
    scan: Scan
    diffusivity: float
    sidecar: Mapping[str, Any]

    @property
    def table(self) -> Gradients:
        """Its weighted volumes."""
        return self.scan.gradients[~self.scan.gradients.is_b0]

    def excess(self, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """log(S/S0) + b·D (X, Y, Z, W) on a grid, its precision, and where the phantom is.

        The squared signal is averaged, since noise adds the same to that as to the air's.
        """
        scan, b0, size = self.scan, self.scan.gradients.is_b0, self.scan.grid.voxel_size
        body = self._body()
        inner = ndimage.distance_transform_edt(body, size) > _RIM + size.min() / 2
        floor = self._noise_power(body)
        images = np.concatenate(
            [scan.data**2 * inner[..., None], inner[..., None], body[..., None]], -1
        )
        local = sample(
            ndimage.gaussian_filter(images, _SMOOTHING / size, axes=(0, 1, 2)),
            scan.grid,
            grid.points(),
        )
        share, covered = local[..., -2:-1], local[..., -1] > 0.25
        power = (local[..., :-2] / share.clip(1e-6) - floor).clip(1e-12)
        s0, weighted = power[..., b0].mean(axis=-1, keepdims=True), power[..., ~b0]
        excess = np.log(weighted / s0) / 2 + self.table.bvals * self.diffusivity
        used = share[..., 0] > 0.3
        self._check(np.median(excess[used], axis=0), np.median(weighted[used], axis=0), floor[~b0])
        # Weights that followed the volume's own noise would favour its high values.
        broad = ndimage.gaussian_filter(weighted * used[..., None], 1.5, axes=(0, 1, 2))
        broad /= ndimage.gaussian_filter(used.astype("f4"), 1.5).clip(1e-6)[..., None]
        return excess, (used * share[..., 0])[..., None] * broad / np.median(s0[used]), covered

    def _body(self) -> np.ndarray:
        image, grid = self.scan.mean_b0, self.scan.grid
        image = ndimage.gaussian_filter(image, 2 / grid.voxel_size)
        level = np.median(image[image > np.average(image, weights=image) / 2])
        labels, _ = ndimage.label(image > _INSIDE * level)
        body = labels == np.bincount(labels[labels > 0]).argmax()
        if (volume := body.sum() * grid.voxel_volume / 1000) < _LEAST_VOLUME:
            cause = f"it shows a phantom of only {volume:.0f} ml"
            raise InputError(self.source, cause, "Scan a uniform phantom of a head's size")
        return body

    def _noise_power(self, body: np.ndarray) -> np.ndarray:
        """(N,): the mean square in the air."""
        air = (
            ndimage.distance_transform_edt(
                ~ndimage.binary_fill_holes(body), self.scan.grid.voxel_size
            )
            > 12
        )
        air &= self.scan.data.min(axis=-1) > 0
        if air.sum() < 500:
            warn(
                f"{self.source.name} shows no noise around the phantom, so the noise floor was "
                "not allowed for. If the weighted volumes are noisy, diffusivity will come out "
                "high."
            )
            return np.zeros(len(self.scan.gradients), np.float32)
        return np.mean(self.scan.data[air] ** 2, axis=0)

    def _check(self, excess: np.ndarray, power: np.ndarray, floor: np.ndarray) -> None:
        if np.any(power < _LEAST_POWER * floor):
            cause = "the phantom's weighted volumes are lost in the noise"
            raise InputError(
                self.source, cause, "Use a liquid of lower diffusivity, or more averages"
            )
        measured = self.diffusivity - np.mean(excess / self.table.bvals)
        if not 1 / _MOST_DISAGREEMENT < measured / self.diffusivity < _MOST_DISAGREEMENT:
            raise InputError(
                self.source,
                f"its diffusivity measures {measured:.2g} mm²/s, which no fault of a scanner "
                f"makes of the {self.diffusivity:g} that was given",
                "Check --diffusivity and its order, and that the volumes share one intensity "
                "scale",
            )
