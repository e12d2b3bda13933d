"""Tissue classes and the gain of the mean b0, estimated together by EM (Van Leemput 1999)."""

from dataclasses import dataclass

import numpy as np

from ..dwi.grids import unmask
from ..dwi.scan import Scan
from ..numerics.cosines import Cosines
from ..registration.contrast import apparent_diffusivity

_ITERATIONS = 15
_COSINES = 6
_MARGIN = 0.2
#: The cost of the log gain's mean squared curvature, in mm⁴.
_BENDING = 3e5
#: The share of each prior that is spread over all classes, for whatever the atlas misplaces.
_DOUBT = 0.1
#: The density of a class that takes what fits no tissue, such as a lesion.
_OUTLIER_DENSITY = 2e-3


@dataclass(frozen=True, eq=False)
class Tissues:
    """Probabilities of the ``classes`` (V, 3) in the mask, and the b0's ``log_gain`` (X, Y, Z)."""

    classes: np.ndarray
    log_gain: np.ndarray


def segment(scan: Scan, mask: np.ndarray, priors: np.ndarray) -> Tissues:
    """Fit one Gaussian per tissue to (log b0 − log gain, ADC), under atlas ``priors`` (V, 3).

    The ADC does not feel the gain, and tells how much of a bright voxel is fluid.
    """
    b0 = scan.mean_b0[mask]
    log_b0 = np.log((b0 / b0.mean()).clip(1e-3), dtype=float)
    diffusivity = 1e3 * apparent_diffusivity(scan, mask)[mask]
    priors = priors + _DOUBT / 3
    priors /= priors.sum(axis=1, keepdims=True)
    cosines = Cosines.on(mask.shape, _COSINES, _MARGIN)
    squared = cosines.squared_wavenumbers(scan.grid.voxel_size)
    penalty = np.diag(len(b0) * cosines.mean_squares * (_BENDING * squared**2 + 1e-3))

    posterior, log_gain = priors, np.zeros(mask.shape)
    for _ in range(_ITERATIONS):
        features = np.stack([log_b0 - log_gain[mask], diffusivity])
        density, pull, precision = _gaussians(features, posterior)
        joint = priors * density
        posterior = joint / (joint.sum(axis=1, keepdims=True) + _OUTLIER_DENSITY)
        weights = posterior @ precision
        target = weights * log_gain[mask] + np.sum(posterior * pull, axis=1)
        normal = cosines.gram(unmask(weights, mask)) + penalty
        log_gain = cosines.field(np.linalg.solve(normal, cosines.project(unmask(target, mask))))
    # A voxel of no known tissue keeps its prior.
    classes = posterior + priors * (1 - posterior.sum(axis=1, keepdims=True))
    return Tissues(classes, log_gain - log_gain[mask].mean())


def _gaussians(features: np.ndarray, posterior: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each class's density (V, 3), and the slope (V, 3) and curvature (3,) of −log of it in b0."""
    densities, pulls, precisions = [], [], []
    for weights in posterior.T + 1e-9:
        centred = features - np.average(features, axis=1, weights=weights)[:, None]
        precision = np.linalg.inv(np.cov(features, aweights=weights, ddof=0) + 1e-3 * np.eye(2))
        slope = precision @ centred
        height = np.sqrt(np.linalg.det(precision)) / (2 * np.pi)
        densities.append(height * np.exp(-0.5 * np.sum(centred * slope, axis=0)))
        pulls.append(slope[0])
        precisions.append(precision[0, 0])
    return np.column_stack(densities), np.column_stack(pulls), np.array(precisions)
