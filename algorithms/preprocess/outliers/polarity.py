"""Volumes of the opposite phase encoding, stored within a series."""

import numpy as np

from ...dwi.scan import Scan
from ...errors import InputError
from ..motion.contrast import contrast_features, predicted
from ..susceptibility.opposites import Judge
from .screening import VolumeLog

#: The fewest weighted volumes whose mean shows a polarity. Chosen by hand.
_LEAST_WEIGHTED = 3


def opposite_b0(scan: Scan, mask: np.ndarray, slice_axis: int, log: VolumeLog) -> list[int]:
    """The indices of the b0 volumes whose phase encoding is opposite to the weighted volumes'.

    ``mask`` (X, Y, Z) is a rough one of the brain. Raises `InputError` if the weighted volumes are
    of both polarities too, and ``log`` gives that message the file's name and volume numbers.
    """
    first, *others = b0 = np.flatnonzero(scan.gradients.is_b0).tolist()
    judge = Judge(scan.grid, mask, slice_axis)
    unlike = [
        each for each in others if judge.opposite(scan.data[..., first], scan.data[..., each])
    ]
    if not unlike:
        return []
    # A weighted volume goes with the b0 before it.
    leader = np.array(b0)[(np.searchsorted(b0, np.arange(len(scan.gradients))) - 1).clip(0)]
    follows = np.isin(leader, unlike)
    weighted = ~scan.gradients.is_b0
    sides = [weighted & follows, weighted & ~follows]
    if min(map(np.sum, sides)) >= _LEAST_WEIGHTED and judge.opposite(*map(scan.mean_of, sides)):
        raise InputError(
            log.source,
            "it joins runs of opposite phase encodings, and the second begins at volume "
            f"{log.numbers[unlike[0]]} (counting from 0)",
            "Store each as a series of its own, with its dir- label, and pass --combine-runs",
        )
    own, other = (
        _misfit(scan.data[..., each], scan.mean_weighted, judge) for each in (first, unlike[0])
    )
    return unlike if own < other else [each for each in b0 if each not in unlike]


def _misfit(b0: np.ndarray, weighted: np.ndarray, judge: Judge) -> float:
    """The mean squared error with which a b0 predicts the mean weighted image, once aligned.

    Both are (X, Y, Z). The ``judge`` aligns them rigidly, and the error is taken within its mask.
    """
    moved = judge.aligned(weighted, b0, same_contrast=False)
    residual = moved - predicted(contrast_features(b0), moved, judge.mask)
    return float(np.mean(residual[judge.mask] ** 2))
