"""How well estimated peaks match true fibres (Canales-Rodríguez 2015, Eqs. 17 and 18)."""

from dataclasses import dataclass

import numpy as np

from ulfdmri.algorithms.dwi.spheres import axis_angle

#: A fibre counts as found if a peak of its own lies within this many degrees.
FOUND_WITHIN = 20.0


@dataclass(frozen=True, eq=False)
class PeakScores:
    """One value per voxel. The errors are NaN where there is no true fibre.

    ``angular_error`` is the mean, over the true fibres, of the degrees to the nearest peak (90
    with no peak). ``fraction_error`` compares each fibre's share with that peak's share of the
    summed amplitudes. ``surplus`` and ``missing`` are n+ and n−: by how many the peaks exceed, or
    fall short of, the fibres. ``success`` needs the right count, and every fibre found.
    """

    angular_error: np.ndarray
    fraction_error: np.ndarray
    success: np.ndarray
    surplus: np.ndarray
    missing: np.ndarray


def score_peaks(peaks: np.ndarray, truth: np.ndarray) -> PeakScores:
    """Compare peaks (..., 3·k) with true fibres (..., 3·j). Absent ones are zero or NaN."""
    found, true = (np.nan_to_num(x).reshape(*x.shape[:-1], -1, 3) for x in (peaks, truth))
    shares, true_shares = _shares(found), _shares(true)
    present = true_shares > 0
    count = present.sum(axis=-1)
    excess = np.count_nonzero(shares, axis=-1) - count

    angles = axis_angle(true[..., :, None, :], found[..., None, :, :])
    nearest, error = angles.argmin(axis=-1), angles.min(axis=-1)
    claims = (nearest[..., None] == np.arange(found.shape[-2])) & present[..., None]
    all_found = np.all((error <= FOUND_WITHIN) | ~present, axis=-1)

    def fibre_mean(values: np.ndarray) -> np.ndarray:
        return np.sum(values * present, axis=-1) / np.where(count > 0, count, np.nan)

    return PeakScores(
        angular_error=fibre_mean(error),
        fraction_error=fibre_mean(np.abs(np.take_along_axis(shares, nearest, -1) - true_shares)),
        success=(excess == 0) & all_found & (claims.sum(axis=-2).max(axis=-1) <= 1),
        surplus=excess.clip(0),
        missing=(-excess).clip(0),
    )


def resolved_from(angles: np.ndarray, success_rates: np.ndarray) -> float | None:
    """The smallest of the rising ``angles`` from which success stays above half, if any."""
    stays = np.logical_and.accumulate(np.asarray(success_rates)[::-1] > 0.5)[::-1]
    return float(angles[stays.argmax()]) if stays.any() else None


def _shares(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=-1)
    return lengths / np.maximum(lengths.sum(axis=-1, keepdims=True), 1e-30)
