"""Smooth fields in noisy images, as sums of cosines under a prior of smoothness.

The priors' sizes are learned from the images, so a field that is not there is not found.
"""

import numpy as np
from scipy import linalg, ndimage

from ..numerics.cosines import Cosines

# These values were chosen by hand. benchmarks/calibration.py measures the result.
#: The side of the fields' voxels in mm, the cosines along each axis, and the margin around them.
SPACING, _COSINES, _MARGIN = 8.0, 8, 0.15
#: The prior's variance falls as (1 + k²·ℓ²)^−p, with ℓ in mm.
_LENGTH, _DECAY = 25.0, 5
#: This many neighbouring points count as one observation, since the signal was smoothed.
_POINTS_PER_OBSERVATION = 1.5
#: Only this many of the smoothest products of cosines are fitted, in this many rounds.
_TERMS, _ROUNDS = 250, 6
#: Beyond a phantom, a field fades to its mean over this many mm.
_FADE = 20.0


def smooth_fit(images: np.ndarray, precision: np.ndarray, slopes: np.ndarray) -> list[np.ndarray]:
    """Fit F smooth fields (X, Y, Z), so that image n of (X, Y, Z, N) ≈ Σ slopes[f, n]·field f.

    ``slopes`` is (F, N), and ``precision`` (X, Y, Z, N) is each value's relative inverse variance.
    The fields are sums of cosines on 8 mm voxels, and each one's prior variance follows MacKay's
    evidence updates.
    """
    cosines = Cosines.on(images.shape[:3], _COSINES, _MARGIN)
    weights = precision / _POINTS_PER_OBSERVATION
    normal = np.block([[cosines.gram(weights @ (a * b)) for b in slopes] for a in slopes])
    right = np.concatenate([cosines.project((weights * images) @ slope) for slope in slopes])
    shape = (1 + _LENGTH**2 * cosines.squared_wavenumbers(np.full(3, SPACING))) ** -_DECAY
    shape /= cosines.mean_squares
    kept = np.argsort(-shape, kind="stable")[:_TERMS]
    kept = np.r_[0, kept[kept > 0]]
    both = (kept + len(shape) * np.arange(len(slopes))[:, None]).ravel()
    normal = normal[np.ix_(both, both)]
    right = right[both]
    full = np.zeros((len(slopes), len(shape)))
    shape = shape[kept]
    noise = fine_variance(images, precision)
    sizes = np.full(len(slopes), 0.003)
    for _ in range(_ROUNDS):
        prior = np.outer(sizes, shape)
        # The mean has a wide prior of its own: it is well determined, and the commonest fault.
        prior[:, 0] = 1.0
        roots = np.sqrt(prior.ravel())
        inverse = linalg.inv(np.eye(len(roots)) + normal * np.outer(roots, roots) / noise)
        solution = (roots * (inverse @ (roots * right)) / noise).reshape(prior.shape)
        determined = (1 - inverse.diagonal()).reshape(prior.shape)[:, 1:].sum(axis=1)
        sizes = (np.sum((solution**2 / shape)[:, 1:], axis=1) / determined.clip(1e-6)).clip(1e-12)
    full[:, kept] = solution
    return [cosines.field(coefficients) for coefficients in full]


def reined_in(field: np.ndarray, measured: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """A field (X, Y, Z), clipped to its range within the mask ``measured``.

    Beyond the mask ``covered`` it fades to its mean. A real bottle has ripples at its rim, which
    cosines carry far out into the air.
    """
    known = field[measured]
    distance = ndimage.distance_transform_edt(~covered, SPACING)
    departure = field.clip(known.min(), known.max()) - known.mean()
    return known.mean() + departure * np.exp(-0.5 * (distance / _FADE) ** 2)


def fine_variance(images: np.ndarray, precision: np.ndarray) -> float:
    """The noise variance of images (X, Y, Z, N) at unit precision, from second differences.

    ``precision`` (X, Y, Z, N) is each value's relative inverse variance, and 0 for one not used.
    """
    least = np.minimum(np.minimum(precision[2:], precision[:-2]), precision[1:-1])
    scaled = (np.diff(images, 2, axis=0) * np.sqrt(least))[least > 0]
    return max(float(np.median(scaled**2)) / 0.455 / 6 * _POINTS_PER_OBSERVATION, 1e-7)
