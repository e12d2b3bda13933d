"""Predicting an image from one of another contrast, such as a shell's mean from the b0."""

import numpy as np
from scipy import ndimage

_BINS = 32
#: The standard deviation of a point's neighbourhood, in points.
_CONTEXT = 1.5


def translated(source: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The target's mean given the source's value, and given that of its neighbourhood.

    The value alone is ambiguous: half skull and half fluid is as bright in a b0 as cortex is.
    Neither feature has a direction, so the prediction cannot hide a shift or a rotation.
    """
    features = np.sqrt(np.array([source, ndimage.gaussian_filter(source, _CONTEXT)]).clip(0))
    features = features.reshape(2, -1)
    top = np.percentile(features[:, weights.ravel() > 0], 99.9, axis=1, keepdims=True)
    bins = (features / top.clip(1e-12)).clip(max=1) * (_BINS - 1)
    cells = np.ravel_multi_index(tuple(bins.round().astype(int)), (_BINS, _BINS))

    def histogram(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(cells, values.ravel(), _BINS**2).reshape(_BINS, _BINS)
        return ndimage.gaussian_filter(sums, 0.6, truncate=6)

    table = histogram(weights * target) / histogram(weights).clip(1e-12)
    return ndimage.map_coordinates(table, bins, np.float32, order=1).reshape(source.shape)
