"""Predicting a volume from others of its shell, as a Gaussian process on the sphere."""

import numpy as np
from numpy.polynomial.legendre import legval

from ..dwi.gradients import Gradients

# These values were chosen by hand.
#: The prior variance of the log signal at each harmonic order. Its mean is all but free.
_VARIANCES = (100, 0, 1, 0, 0.05, 0, 0.005)
#: The variances of the noise, on that scale, among which `best_noise` chooses.
_NOISES = (0.03, 0.1, 0.3, 1.0, 3.0)


def predictable(gradients: Gradients) -> np.ndarray:
    """Whether a lost slice can be restored in each volume, (N,) bool.

    That needs a peer of the same b-value. The only b0 of a scan with a tensor counts too, and is
    restored from its own neighbouring slices: every fit needs it, and the many weighted volumes
    still show any lesion.
    """
    known = gradients.is_b0 & gradients.determines_tensor
    for group in gradients.groups.values():
        known[group] |= len(group) > 1
    return known


def prediction_weights(known: np.ndarray, wanted: np.ndarray, noise: float) -> np.ndarray:
    """The weights (W, K) that predict the log signal along some directions from others.

    They are those of a Gaussian process on the sphere, whose noise has the variance ``noise``.
    ``wanted`` (W, 3) and ``known`` (K, 3) are unit vectors. Each row sums to 1. Volumes without a
    direction are simply averaged.
    """
    weights = np.linalg.solve(_covariance(known, noise), legval(known @ wanted.T, _VARIANCES)).T
    return weights / weights.sum(axis=1, keepdims=True)


def leave_one_out(directions: np.ndarray, noise: float) -> np.ndarray:
    """The weights (N, N) that predict each volume from all the others (Andersson 2016).

    They are those of a Gaussian process over unit ``directions`` (N, 3), whose noise has the
    variance ``noise``. They apply to the log signal. Each row sums to 1, and the diagonal is zero.
    """
    precision = np.linalg.inv(_covariance(directions, noise))
    np.fill_diagonal(precision, 0)
    return precision / precision.sum(axis=1, keepdims=True)


def best_noise(directions: np.ndarray, log_signal: np.ndarray) -> float:
    """The noise variance with which a Gaussian process best predicts each volume from the others.

    It is the one of five candidates with the least mean absolute error on ``log_signal`` (V, N),
    measured along unit ``directions`` (N, 3).
    """

    def error(noise: float) -> float:
        return np.mean(np.abs(log_signal - log_signal @ leave_one_out(directions, noise).T))

    return min(_NOISES, key=error)


def _covariance(directions: np.ndarray, noise: float) -> np.ndarray:
    return legval(directions @ directions.T, _VARIANCES) + noise * np.eye(len(directions))
