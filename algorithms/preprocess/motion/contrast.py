"""Predicting an image from one of another contrast, such as a shell's mean from the b0."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

# These values were chosen by hand.
#: Standard deviations, in points, of the neighbourhoods that describe a point.
_SCALES = (0.0, 0.8, 1.6, 3.0)
#: Of the polynomial in those neighbourhoods' means.
_DEGREE = 3


def contrast_features(source: np.ndarray) -> np.ndarray:
    """Features (F, X·Y·Z) of an image (X, Y, Z), from which to predict another contrast linearly.

    They are the F terms of a cubic in the image's square root and three blurs of it. The value
    alone is ambiguous: half skull and half fluid is as bright in a b0 as cortex is. No feature has
    a direction, so a prediction from them cannot hide a shift or a rotation.
    """
    root = np.sqrt(source.clip(0) / max(source.max(), 1e-12))
    blurs = np.array([ndimage.gaussian_filter(root, scale).ravel() for scale in _SCALES], float)
    blurs -= blurs.mean()
    return np.array(
        [
            blurs[list(factors)].prod(axis=0)
            for degree in range(_DEGREE + 1)
            for factors in combinations_with_replacement(range(len(blurs)), degree)
        ]
    )


def predicted(features: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The linear combination (X, Y, Z) of ``features`` (F, X·Y·Z) that best fits ``target``.

    The fit is by least squares, under voxel ``weights`` (X, Y, Z).
    """
    weighted = features * weights.ravel()
    fit = np.linalg.lstsq(weighted @ features.T, weighted @ target.ravel(), rcond=1e-10)[0]
    return (fit @ features).reshape(target.shape).astype(np.float32)
