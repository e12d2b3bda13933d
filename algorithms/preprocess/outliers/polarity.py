"""Volumes of the opposite phase encoding, stored within a series.

Distortion moves signal along the encoding and keeps the sum of each such line. So two images of
opposite encodings differ much, yet their difference cancels along that axis alone.
"""

import numpy as np
from scipy import ndimage

from ...dwi.grids import transform_points
from ...dwi.sampling import sample
from ...dwi.scan import Scan
from ...errors import InputError
from ..motion.between import move_between
from ..motion.contrast import contrast_features, predicted
from .screening import VolumeLog

# These values were chosen by hand. The tests hold them to two real pairs.
#: In mm: the σ of the smoothing, and how far around the brain signal may have moved.
_SMOOTHING, _MARGIN = 2.5, 12.0
#: Opposite images differ by at least this share of their signal.
_LEAST_DIFFERENCE = 0.06
#: Along the encoding, at most this much of their difference is left, over that across it.
_MOST_LEFT = 0.6
#: The fewest weighted volumes whose mean shows a polarity.
_LEAST_WEIGHTED = 3


def opposite_b0(scan: Scan, mask: np.ndarray, slice_axis: int, log: VolumeLog) -> list[int]:
    """The indices of the b0 volumes that are distorted the other way than the weighted ones.

    ``mask`` (X, Y, Z) is a rough one of the brain. Raises `InputError` if the weighted volumes are
    of both polarities too.
    """
    first, *others = b0 = np.flatnonzero(scan.gradients.is_b0).tolist()
    judge = _Judge(scan, mask, slice_axis)
    unlike = [
        each for each in others if judge.opposite(scan.data[..., first], scan.data[..., each])
    ]
    if not unlike:
        return []
    # A weighted volume goes with the b0 before it.
    leader = np.array(b0)[(np.searchsorted(b0, np.arange(len(scan.gradients))) - 1).clip(0)]
    follows, weighted = np.isin(leader, unlike), ~scan.gradients.is_b0
    sides = [weighted & follows, weighted & ~follows]
    if min(map(np.sum, sides)) >= _LEAST_WEIGHTED and judge.opposite(*map(scan.mean_of, sides)):
        raise InputError(
            log.source,
            "it joins runs of opposite phase encodings, and the second begins at volume "
            f"{log.numbers[unlike[0]]} (counting from 0)",
            "Store each as a series of its own, with its dir- label, and pass --combine-runs",
        )
    own, other = (judge.misfit(scan.data[..., each]) for each in (first, unlike[0]))
    return unlike if own < other else [each for each in b0 if each not in unlike]


class _Judge:
    """Compares images (X, Y, Z) of one scan, whatever the head did between them."""

    def __init__(self, scan: Scan, mask: np.ndarray, slice_axis: int) -> None:
        self.scan, self.mask, self.grid = scan, mask, scan.grid
        self.in_plane = [axis for axis in range(3) if axis != slice_axis]

    def opposite(self, one: np.ndarray, other: np.ndarray) -> bool:
        """Whether two images of one contrast differ as opposite encodings do."""
        if self._difference(one, other)[0] < _LEAST_DIFFERENCE:
            return False
        size, left = self._difference(one, self._aligned(other, one, same_contrast=True))
        return size > _LEAST_DIFFERENCE and left < _MOST_LEFT

    def misfit(self, b0: np.ndarray) -> float:
        """How badly a b0 predicts the mean weighted image, as a mean square."""
        weighted = self.scan.mean_weighted
        features = contrast_features(b0)
        moved = self._aligned(weighted, b0, same_contrast=False)
        return float(np.mean((moved - predicted(features, moved, self.mask))[self.mask] ** 2))

    def _aligned(self, moving: np.ndarray, fixed: np.ndarray, same_contrast: bool) -> np.ndarray:
        """Where the head has left the view, the result is that of the fixed image."""
        move = move_between(fixed, self.grid, self.mask, moving, self.grid, same_contrast)
        points = transform_points(move, self.grid.points())
        seen = sample(np.ones(self.grid.shape), self.grid, points) > 0
        return np.where(
            seen, sample(moving, self.grid, points, 3), fixed if same_contrast else moving
        )

    def _difference(self, one: np.ndarray, other: np.ndarray) -> tuple[float, float]:
        """Its size as a share of the signal, and what is left along one axis over the other."""
        size = self.grid.voxel_size
        near = ndimage.maximum_filter(self.mask, 2 * np.round(_MARGIN / size).astype(int) + 1)
        apart = one / one[near].mean() - other / other[near].mean()
        apart = ndimage.gaussian_filter(apart, _SMOOTHING / size) * near
        left = [np.abs(apart.sum(axis=axis)).sum() + 1e-9 for axis in self.in_plane]
        return float(np.abs(apart[near]).mean()), float(min(left) / max(left))
