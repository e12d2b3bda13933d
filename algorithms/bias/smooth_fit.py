"""Smooth fields under a Gaussian prior whose strength and width are learned from the images."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.optimize import minimize

from ..numerics.cosines import Cosines

# These values were chosen by hand.
#: The Matérn order of the prior: very smooth, with a heavier tail than a Gaussian spectrum.
_SMOOTHNESS = 4.0
#: Bounds on the fields' RMS, and on their correlation length in millimetres.
_RMS, _LENGTH = (1e-3, 1.0), (25.0, 300.0)


@dataclass(frozen=True, eq=False)
class SmoothFit:
    """F fitted smooth fields, as ``coefficients`` (K, F) of K cosines.

    ``deviations`` (K,) are the standard deviations of the coefficients' prior. ``whitening``
    (K, K) is a square root of their posterior covariance: a step ``whitening`` @ e from them
    raises the negative log posterior by ½‖e‖².
    """

    coefficients: np.ndarray
    deviations: np.ndarray
    whitening: np.ndarray


def fit_smooth(
    cosines: Cosines,
    voxel_size: np.ndarray,
    images: np.ndarray,
    precision: np.ndarray,
    deviations: np.ndarray | None = None,
) -> SmoothFit:
    """Fit a smooth field to each of the images (X, Y, Z, F), by maximum a posteriori.

    ``precision`` (X, Y, Z) is the inverse variance of the images' errors, and ``voxel_size`` (3,)
    is in mm. ``deviations`` (K,) are the prior's standard deviations for the coefficients of the K
    cosines. By default they maximise the marginal likelihood, so that images with no smooth part
    give fields near zero.
    """
    gram = cosines.gram(precision)
    projection = cosines.project(precision[..., None] * images)
    squared = cosines.squared_wavenumbers(voxel_size)

    def spectrum(logarithms: np.ndarray) -> np.ndarray:
        rms, length = np.exp(logarithms)
        power = (1 + squared * length**2 / (2 * _SMOOTHNESS)) ** -(_SMOOTHNESS + 1.5)
        return rms * np.sqrt(power / power.sum() / cosines.mean_squares)

    def factorised(deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        normal = gram * np.outer(deviations, deviations) + np.eye(len(gram))
        lower = linalg.cholesky(normal, lower=True, check_finite=False)
        return lower, linalg.solve_triangular(lower, deviations[:, None] * projection, lower=True)

    def negative_log_evidence(logarithms: np.ndarray) -> float:
        lower, explained = factorised(spectrum(logarithms))
        return np.log(lower.diagonal()).sum() - 0.5 * np.sum(explained**2) / projection.shape[1]

    if deviations is None:
        simplex = np.log([[0.05, 60], [0.15, 60], [0.05, 110]])
        options = {"initial_simplex": simplex, "xatol": 0.1, "fatol": 0.5}
        bounds = np.log([_RMS, _LENGTH])
        best = minimize(
            negative_log_evidence, simplex[0], method="Nelder-Mead", bounds=bounds, options=options
        )
        deviations = spectrum(best.x)
    lower, explained = factorised(deviations)
    whitening = deviations[:, None] * linalg.lapack.dtrtri(lower, lower=True)[0].T
    return SmoothFit(whitening @ explained, deviations, whitening)
