"""A random coarse scan of a patch, as the stages before super-resolution would deliver it.

Lengths are in the patch's own voxels. Everything is separable, and so a few matrix products. The
probabilities and ranges of the random draws were chosen by hand.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from ...dwi.gradients import Gradients
from ...dwi.sampling import FWHM_PER_SIGMA, spline_matrix
from ...dwi.spheres import hemisphere
from .icosphere import icosphere_axes


@dataclass(frozen=True)
class PointSpread:
    """The blur along one axis that a coarse scan has beyond that of a fine one.

    The ``kind`` ``gaussian`` has an FWHM of ``width`` coarse voxels, and ``box`` averages over as
    many. ``fourier`` keeps only the frequencies k < 1 that the grid holds. It filters signal and
    noise by 1 − ``width``·sin²(πk/2), and an echo train weights the signal by
    exp(−``echo_decay``·k).
    """

    kind: str
    width: float
    echo_decay: float = 0.0

    def matrix(self, length: int, downsampling: float, spacing: float = 1.0) -> np.ndarray:
        """The matrix (length, length) that blurs a line of samples by this point spread.

        ``downsampling`` is the coarse voxel's size and ``spacing`` the distance between samples,
        both in fine voxels.
        """
        cycles = np.arange(length) / (2 * length * spacing)
        extent = self.width * downsampling
        if self.kind == "gaussian":
            variance = max(extent**2 - 1, 0) / FWHM_PER_SIGMA**2
            response = np.exp(-2 * np.pi**2 * variance * cycles**2)
        elif self.kind == "box":
            response = np.sinc(extent * cycles) / np.sinc(cycles.clip(max=0.5))
        else:
            k = 2 * downsampling * cycles
            cut = (0.5 + (1 - k) / k[1]).clip(0, 1)
            response = cut * self._apodisation(k) * np.exp(-self.echo_decay * k)
        return _filter_matrix(response)

    def noise_matrix(self, length: int) -> np.ndarray:
        """The matrix (length, length) that apodises a line of white noise, keeping its power.

        The line is in coarse voxels. Only the ``fourier`` kind of point spread changes it.
        """
        response = self._apodisation(np.arange(length) / length)
        return _filter_matrix(response / np.sqrt(np.mean(response**2)))

    def _apodisation(self, k: np.ndarray) -> np.ndarray:
        return 1 - (self.kind == "fourier") * self.width * np.sin(np.pi * k / 2) ** 2


def random_point_spreads(fast_spin_echo: bool, rng: np.random.Generator) -> list[PointSpread]:
    """A random point spread for each axis. A 3D fast spin echo's echo train blurs two axes."""
    shares = [0.15, 0, 0.85] if fast_spin_echo else [0.5, 0.15, 0.35]
    kind = str(rng.choice(["gaussian", "box", "fourier"], p=shares))
    low, high = {"gaussian": (0.88, 1.18), "box": (1.0, 1.2), "fourier": (0.0, 0.4)}[kind]
    width = rng.uniform(low, high)
    decays = rng.uniform(0, 0.55) * rng.permutation([0, 1, 1])
    return [PointSpread(kind, width, decay) for decay in decays]


def random_gradients(b_value: float, rng: np.random.Generator) -> Gradients:
    """A random gradient table of one to three b0 volumes, and one shell at ``b_value`` s/mm².

    Its 6 to 16 directions are evenly spread, or now and then are 4 to 9 of the icosphere's axes
    (Olchanyi 2026, Eq. 28). The whole set is rotated at random.
    """
    if rng.random() < 0.08:
        directions = rng.choice(icosphere_axes(), rng.integers(4, 10), replace=False)
    else:
        directions = hemisphere(int(rng.choice([6, 7, 9, 9, 9, 9, 12, 16])))
    b0_count = rng.choice([1, 2, 3, 3, 3])
    return Gradients(
        np.repeat([0, b_value], [b0_count, len(directions)]),
        np.vstack([np.zeros((b0_count, 3)), Rotation.random(rng=rng).apply(directions.copy())]),
    )


def coarse_scan(
    signal: np.ndarray,
    positions: np.ndarray,
    spreads: list[PointSpread],
    sigma: float,
    moves: bool,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Simulate a coarse scan of fine volumes (N, X, Y, Z): blur, sample and add Rician noise.

    ``positions`` (3, n) are the coarse voxels' centres along each axis, in fine voxels, and
    ``spreads`` are each axis's blur. ``sigma`` is the noise's SD. If the head ``moves``, each
    volume is sampled a little aside and interpolated back, as by motion correction. Returns the
    volumes (N, n, n, n) and the SD of the noise that is left in them.
    """
    count = len(signal)
    side = positions.shape[1]
    steps = positions[:, 1] - positions[:, 0]
    shifts = moves * rng.uniform(-0.5, 0.5, (3, count, 1))
    sampling = [
        spline_matrix(length, at + step * shift) @ spread.matrix(length, step)
        for length, at, step, shift, spread in zip(
            signal.shape[1:], positions, steps, shifts, spreads, strict=True
        )
    ]
    clean = _each_volume(signal, sampling)
    white = np.float32(sigma) * rng.standard_normal((2 * count, side, side, side), np.float32)
    noise = _each_volume(white, [spread.noise_matrix(side) for spread in spreads])
    noisy = np.hypot(clean + noise[:count], noise[count:])
    if not moves:
        return noisy, sigma
    back = spline_matrix(side, np.arange(side) - shifts)
    kept = np.sqrt((back[:, :, side // 2] ** 2).sum(axis=-1).prod(axis=0).mean())
    return _each_volume(noisy, list(back)), float(sigma * kept)


def _filter_matrix(response: np.ndarray) -> np.ndarray:
    """The matrix (L, L) that filters a line of L samples, with mirrored ends.

    ``response`` (L,) is the gain at each frequency of the discrete cosine transform.
    """
    cosines = fft.dct(np.eye(len(response)), axis=0, norm="ortho")
    return ((cosines.T * response) @ cosines).astype(np.float32)


def _each_volume(volumes: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Filter or resample volumes (N, X, Y, Z) by one matrix along each spatial axis.

    Each matrix is (new length, old length), or (N, new length, old length) to differ by volume.
    """
    for matrix in matrices:
        lines = volumes.reshape(*volumes.shape[:2], -1)
        volumes = (lines.mT @ matrix.mT).reshape(len(volumes), *volumes.shape[2:], -1)
    return volumes
