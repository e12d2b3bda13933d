"""Telling from two images whether their phase encodings were opposite.

Distortion moves signal along the encoding and keeps the sum of each such line. So two images of
opposite encodings differ much, yet their difference cancels along that axis alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...dwi.grids import Grid, transform_points
from ...dwi.sampling import sample
from ..motion.between import move_between

# These values were chosen by hand. The tests hold them to two real pairs.
#: In mm: the σ of the smoothing, and how far around the brain signal may have moved.
_SMOOTHING, _MARGIN = 2.5, 12.0
#: Opposite images differ by at least this share of their signal.
_LEAST_DIFFERENCE = 0.06
#: Along the encoding, at most this much of their difference is left, over that across it.
_MOST_LEFT = 0.6


@dataclass(frozen=True, eq=False)
class Judge:
    """A test of whether two images (X, Y, Z) on ``grid`` have opposite phase encodings.

    The head may have moved between them. ``mask`` (X, Y, Z) is a rough one of the brain.
    """

    grid: Grid
    mask: np.ndarray
    slice_axis: int

    def opposite(self, one: np.ndarray, other: np.ndarray) -> bool:
        """Whether two images (X, Y, Z) of one contrast differ as opposite phase encodings do."""
        if self._difference(one, other)[0] < _LEAST_DIFFERENCE:
            return False
        size, left = self._difference(one, self.aligned(other, one, same_contrast=True))
        return size > _LEAST_DIFFERENCE and left < _MOST_LEFT

    def distance(self, one: np.ndarray, other: np.ndarray) -> float:
        """The mean absolute difference of two images (X, Y, Z) of one contrast, once aligned.

        It is smoothed, taken in and around the brain, and given as a share of their mean signal.
        """
        return self._difference(one, self.aligned(other, one, same_contrast=True))[0]

    def aligned(self, moving: np.ndarray, fixed: np.ndarray, same_contrast: bool) -> np.ndarray:
        """The ``moving`` image (X, Y, Z), aligned rigidly to the ``fixed`` one.

        Beyond its view it takes the fixed image's values if they share a contrast, or else keeps
        its own.
        """
        move = move_between(fixed, self.grid, self.mask, moving, self.grid, same_contrast)
        points = transform_points(move, self.grid.points())
        seen = sample(np.ones(self.grid.shape), self.grid, points) > 0
        return np.where(
            seen, sample(moving, self.grid, points, 3), fixed if same_contrast else moving
        )

    def _difference(self, one: np.ndarray, other: np.ndarray) -> tuple[float, float]:
        """Two images' mean absolute difference as a share of the signal, and how it cancels.

        The signed difference (X, Y, Z) is summed along each in-plane axis, and the second result
        is the smaller remainder over the larger. It is near 0 for opposite phase encodings, whose
        difference cancels along one axis alone.
        """
        size = self.grid.voxel_size
        near = ndimage.maximum_filter(self.mask, 2 * np.round(_MARGIN / size).astype(int) + 1)
        apart = one / one[near].mean() - other / other[near].mean()
        apart = ndimage.gaussian_filter(apart, _SMOOTHING / size) * near
        in_plane = (axis for axis in range(3) if axis != self.slice_axis)
        left = [np.abs(apart.sum(axis=axis)).sum() + 1e-9 for axis in in_plane]
        return float(np.abs(apart[near]).mean()), float(min(left) / max(left))
