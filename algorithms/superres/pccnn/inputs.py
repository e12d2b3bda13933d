"""One shell of a scan as PCCNN sees it, and the first guess that it corrects."""

from dataclasses import dataclass, replace

import numpy as np

from ...dwi.gradients import Gradients
from ...dwi.spheres import farthest_point_sampling, hemisphere
from ..angular import harmonic_interpolation

#: How many channels `Shell.channels` gives at the input's directions, and at the target's.
GIVEN_CHANNELS, WANTED_CHANNELS = 6, 5
#: Brings the angular variation of white matter to about 1. Chosen by hand, like the offsets and
#: limits of `Shell.channels`. The shipped weights depend on them all.
_ANGULAR_SCALE = 4.0
#: Signal below this share of the median counts as this share. Chosen by hand.
_FLOOR = 0.01
#: The axes that `filled_up` chooses from: as many as synthetic examples do.
_SPARE_AXES = 90


@dataclass(frozen=True, eq=False)
class Shell:
    """One shell as PCCNN's input: its ``signal`` (X, Y, Z, N) and its ``b0`` (X, Y, Z).

    Both are divided by ``level``, the brain's median of the shell's mean signal. ``roughness`` is
    how much the angular variation changes between voxels, and stands for noise.
    """

    signal: np.ndarray
    b0: np.ndarray
    gradients: Gradients
    level: float
    roughness: float

    @classmethod
    def of(
        cls, signal: np.ndarray, b0: np.ndarray, gradients: Gradients, mask: np.ndarray
    ) -> "Shell":
        """A `Shell` from a signal (X, Y, Z, N) and its b0 (X, Y, Z), divided by a common level.

        That level is the median, in the mask (X, Y, Z), of the signal's mean over directions.
        """
        mean = signal.mean(axis=-1)
        level = max(float(np.median(mean[mask])), 1e-30)
        padded = np.pad(signal - mean[..., None], [(0, 0), (1, 1), (0, 0), (0, 0)], "edge")
        roughness = float(np.median(np.abs(np.diff(padded, 2, axis=1)[mask]))) / level
        return cls(signal / np.float32(level), b0 / np.float32(level), gradients, level, roughness)

    def within(self, box: tuple) -> "Shell":
        """The shell cropped to ``box``, an index into the three spatial axes."""
        return replace(self, signal=self.signal[box], b0=self.b0[box])

    def rescaled(self, factor: float) -> "Shell":
        """The shell with its signal and b0 times ``factor``, and its level divided by it."""
        signal, b0 = (image * np.float32(factor) for image in (self.signal, self.b0))
        return Shell(signal, b0, self.gradients, self.level / factor, self.roughness * factor)

    def tables(self, target: Gradients, position: np.ndarray) -> dict[str, np.ndarray]:
        """The directions, b-values (s/mm²) and position that PCCNN's kernels depend on, by name.

        ``position`` (3,) runs from −½ to ½ across the brain.
        """
        tables = {
            "given_directions": self.gradients.directions,
            "wanted_directions": target.directions,
            "b_values": np.array([self.gradients.bvals.mean(), target.bvals.mean()]),
            "position": position,
        }
        return {name: values.astype(np.float32) for name, values in tables.items()}

    def guess(self, target: Gradients) -> np.ndarray:
        """The signal (X, Y, Z, M) at M target gradients without learning, which PCCNN corrects.

        It is interpolated by spherical harmonics within the shell, and decays exponentially to
        another b-value. It is a share of the shell's ``level``.
        """
        within = self._interpolated(target).clip(_FLOOR)
        b0 = np.maximum(self.b0, self.signal.mean(axis=-1))[..., None].clip(_FLOOR)
        ratio = (target.bvals / self.gradients.bvals.mean()).astype(np.float32)
        return within * (within / b0).clip(max=1) ** (ratio - 1)

    def channels(self, target: Gradients) -> dict[str, np.ndarray]:
        """PCCNN's input images, and its first guess at the ``target`` gradients, by name.

        ``given`` (6, N, X, Y, Z) holds features at the N measured directions, and ``wanted``
        (5, M, X, Y, Z) at the M targets. ``guess`` (M, X, Y, Z) is the interpolated signal there,
        as a share of the shell's ``level``.
        """
        mean = self.signal.mean(axis=-1, keepdims=True)
        guess = self.guess(target)
        attenuation = np.log(self.b0[..., None].clip(_FLOOR) / mean.clip(_FLOOR)).clip(0, 5)
        shared = [mean.clip(max=3) - 1, attenuation / 2 - 0.6]
        guessed_mean = self._guess_of_mean(target)
        given = [
            _ANGULAR_SCALE * (self.signal - mean),
            _ANGULAR_SCALE * (self._interpolated(self.gradients) - mean),
            *shared,
            np.log(self.roughness + 0.02) / 2 + 1,
            np.log(min(len(self.gradients), 32) / 11),
        ]
        wanted = [
            _ANGULAR_SCALE * (self._interpolated(target) - mean),
            _ANGULAR_SCALE * (guess - guessed_mean),
            2 * (guessed_mean - mean),
            *shared,
        ]
        images = {"given": _stacked(given), "wanted": _stacked(wanted)}
        return images | {"guess": np.moveaxis(guess, 3, 0)}

    def _guess_of_mean(self, target: Gradients) -> np.ndarray:
        """The mean signal over directions (X, Y, Z, 1), decayed to the target's b-value."""
        mean = self.signal.mean(axis=-1, keepdims=True).clip(_FLOOR)
        ratio = float(target.bvals.mean() / self.gradients.bvals.mean())
        return mean * (mean / np.maximum(self.b0[..., None], mean)) ** (ratio - 1)

    def _interpolated(self, target: Gradients) -> np.ndarray:
        matrix = harmonic_interpolation(self.gradients.directions, target.directions)
        return np.tensordot(self.signal, matrix, (3, 1))


def filled_up(target: Gradients, count: int) -> Gradients:
    """A shell's gradient table, padded to ``count`` volumes with directions in its widest gaps."""
    axes = np.vstack([target.directions, hemisphere(_SPARE_AXES)])
    axes = axes[farthest_point_sampling(axes, count, start=range(len(target)))]
    added = np.full(len(axes) - len(target), target.bvals.mean())
    return Gradients(np.r_[target.bvals, added], axes)


def _stacked(images: list) -> np.ndarray:
    stack = np.empty((len(images), *np.roll(images[0].shape, 1)), np.float32)
    for channel, image in zip(stack, images, strict=True):
        np.moveaxis(channel, 0, 3)[:] = np.clip(image, -12, 12)
    return stack
