"""Tissue classes and the bias field of the mean b0, fitted together by EM (Van Leemput 1999)."""

from dataclasses import dataclass

import numpy as np

from ..dwi.grids import unmask
from ..dwi.scan import Scan
from ..numerics.cosines import Cosines
from ..registration.contrast import apparent_diffusivity

# These values were chosen by hand. benchmarks/bias.py measures the result.
_ITERATIONS = 15
#: Cosines along each axis, and their margin as a share of each side.
_COSINES, _MARGIN = 6, 0.2
#: The cost of the log bias field's mean squared curvature, in mm⁴.
_BENDING = 3e5
#: The share of each prior that is spread over all classes, for whatever the atlas misplaces.
_UNIFORM_PRIOR = 0.1
#: The density of a class that takes what fits no tissue, such as a lesion.
_OUTLIER_DENSITY = 2e-3


@dataclass(frozen=True, eq=False)
class Tissues:
    """A tissue segmentation of a brain mask, with the mean b0's ``log_bias`` field (X, Y, Z).

    ``classes`` (V, 3) are the probabilities of white matter, grey matter and fluid at the mask's
    voxels. The field has a mean of 0 in the mask.
    """

    classes: np.ndarray
    log_bias: np.ndarray


def segment(scan: Scan, mask: np.ndarray, priors: np.ndarray) -> Tissues:
    """Segment the mask into white matter, grey matter and fluid, and fit the b0's bias field.

    One Gaussian per tissue is fitted to (log b0 − log bias, ADC), under atlas ``priors`` (V, 3).
    The ADC is free of the bias field, and tells how much of a bright voxel is fluid.
    """
    b0 = scan.mean_b0[mask]
    log_b0 = np.log((b0 / b0.mean()).clip(1e-3), dtype=float)
    diffusivity = 1e3 * apparent_diffusivity(scan, mask)[mask]
    priors = priors + _UNIFORM_PRIOR / 3
    priors /= priors.sum(axis=1, keepdims=True)
    cosines = Cosines.on(mask.shape, _COSINES, _MARGIN)
    squared = cosines.squared_wavenumbers(scan.grid.voxel_size)
    penalty = np.diag(len(b0) * cosines.mean_squares * (_BENDING * squared**2 + 1e-3))

    posterior = priors
    log_bias = np.zeros(mask.shape)
    for _ in range(_ITERATIONS):
        features = np.stack([log_b0 - log_bias[mask], diffusivity])
        density, gradient, precision = _gaussians(features, posterior)
        joint = priors * density
        posterior = joint / (joint.sum(axis=1, keepdims=True) + _OUTLIER_DENSITY)
        weights = posterior @ precision
        target = weights * log_bias[mask] + np.sum(posterior * gradient, axis=1)
        normal = cosines.gram(unmask(weights, mask)) + penalty
        log_bias = cosines.field(np.linalg.solve(normal, cosines.project(unmask(target, mask))))
    # A voxel of no known tissue keeps its prior.
    classes = posterior + priors * (1 - posterior.sum(axis=1, keepdims=True))
    return Tissues(classes, log_bias - log_bias[mask].mean())


def _gaussians(features: np.ndarray, posterior: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fit a Gaussian to each of three tissues, and give its density (V, 3) at each voxel.

    ``features`` (2, V) are the log b0 and the ADC in µm²/ms, and ``posterior`` (V, 3) weights the
    voxels for each tissue. Also gives the slope (V, 3) and the curvature (3,) of −log density with
    respect to log b0.
    """
    densities, gradients, precisions = [], [], []
    for weights in posterior.T + 1e-9:
        centred = features - np.average(features, axis=1, weights=weights)[:, None]
        precision = np.linalg.inv(np.cov(features, aweights=weights, ddof=0) + 1e-3 * np.eye(2))
        slope = precision @ centred
        height = np.sqrt(np.linalg.det(precision)) / (2 * np.pi)
        densities.append(height * np.exp(-0.5 * np.sum(centred * slope, axis=0)))
        gradients.append(slope[0])
        precisions.append(precision[0, 0])
    return np.column_stack(densities), np.column_stack(gradients), np.array(precisions)
