"""A receiver gain that changes along a series, as its b0 volumes show.

Series that were scanned in parts and joined have steps of gain, and long ones drift.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...dwi.gradients import Gradients
from ...numerics.robust import SD_PER_MAD
from .blocks import Blocks

# These values were chosen by hand. benchmarks/no_harm.py measures the result.
#: The b0 volumes must differ by this log, and by this many standard errors.
_LEAST_CHANGE, _DEVIATIONS = 0.01, 5.0
#: Volumes that count as b0 are compared if their stored b-values are this close, in s/mm².
_SAME_B = 7.0
#: A gain is the same in each eighth of the head: within this log, or this share of itself.
_EVEN, _EVEN_SHARE = 0.02, 0.15
#: Unless the weighted volumes say otherwise, a smaller change is a drift, and a larger one a step.
_MOST_DRIFT = 0.05
#: The squared SDs by which the weighted volumes must favour any other course.
_OTHER_COURSE = 9.0
#: The least scatter of a shell's log levels, and the fewest blocks in an eighth of the head.
_LEAST_SCATTER, _LEAST_BLOCKS = 0.003, 8


@dataclass(frozen=True, eq=False)
class Gains:
    """Each volume's receiver gain, as ``factors`` (N,) relative to the first b0's.

    ``certain`` is false if the b0 volumes differ, and nothing shows which of them has the gain of
    the weighted volumes.
    """

    factors: np.ndarray
    certain: bool


def changing_gains(blocks: Blocks, gradients: Gradients, stored: np.ndarray) -> Gains | None:
    """Estimate each volume's receiver gain, from how the b0's brightness changes along a series.

    Gives None unless the b0 volumes differ clearly, each by one factor over the whole head.
    ``stored`` (N,) are the b-values of the file, since a "b0" at b=50 is darker by diffusion.
    """
    b0 = np.flatnonzero(gradients.is_b0)
    alike = np.abs(stored[b0, None] - stored[b0]) <= _SAME_B
    b0, levels = _b0_levels(blocks, gradients, b0[alike[alike.sum(axis=1).argmax()]])
    if not levels.any():
        return None
    logs = np.log(blocks.images[blocks.head]).mean(axis=0)
    gains = np.interp(np.arange(len(gradients)), b0, levels)
    weighted = np.flatnonzero(~gradients.is_b0)
    certain = True
    gaps = [(a, b) for a, b in pairwise(b0) if b > a + 1 and gains[a] != gains[b]]
    # Each gap is judged against the rest of the series, so a second round starts from the first.
    for start, end in gaps * 2:
        change = gains[end] - gains[start]
        courses = _courses(end - start - 1)
        # A b0 leads its part of a series, unless the series begins without one.
        step = abs(change) >= _MOST_DRIFT or _parts_two_shells(gradients, start, end)
        usual = 0 if not step else -1 if gradients.is_b0[0] else 1
        trials = np.tile(gains, (len(courses), 1))
        trials[:, start + 1 : end] = gains[start] + change * courses
        costs = _unevenness(logs - trials, gradients)
        costs[usual] -= _OTHER_COURSE
        gains = trials[best := int(costs.argmin())]
        if start < weighted[0] and weighted[-1] < end:
            certain = best not in (1, len(courses) - 1)
    return Gains(np.exp(gains).astype(np.float32), certain)


def _b0_levels(
    blocks: Blocks, gradients: Gradients, b0: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The volumes in ``b0`` that differ from its first by a gain alone, and their log gains.

    Volumes are given by index, and the gains are relative to that first volume. All are zero
    unless one clearly exceeds its error.
    """
    voxels = np.argwhere(blocks.head)
    eighths = (voxels > np.median(voxels, axis=0)) @ [1, 2, 4]
    parts = [eighths == each for each in range(8) if np.sum(eighths == each) >= _LEAST_BLOCKS]
    if len(b0) < 2 or len(parts) < 4:
        return b0, np.zeros(len(b0))
    logs = np.log(blocks.images[blocks.head])
    ratios = logs[:, b0] - logs[:, b0[:1]]
    local = np.array([np.median(ratios[part], axis=0) for part in parts])
    levels = local.mean(axis=0)
    spread = local.std(axis=0, ddof=1)
    shell = np.median(logs[:, next(iter(gradients.shells.values()))], axis=1, keepdims=True)
    # A weighted volume under the wrong label is darker too, but has its shell's contrast.
    unweighted = ratios.std(axis=0) <= (logs[:, b0] - shell).std(axis=0)
    alike = unweighted & (spread < np.maximum(_EVEN, _EVEN_SHARE * np.abs(levels)))
    clear = np.abs(levels) > np.maximum(_LEAST_CHANGE, _DEVIATIONS * spread / len(parts) ** 0.5)
    return b0[alike], levels[alike] * clear[alike].any()


def _parts_two_shells(gradients: Gradients, start: int, end: int) -> bool:
    """Whether the volumes between indices ``start`` and ``end`` are exactly one of several shells.

    Those two are b0 volumes. It is a sign that the shells were scanned separately.
    """
    shells = gradients.shells.values()
    return len(shells) > 1 and any(list(each) == list(range(start + 1, end)) for each in shells)


def _courses(count: int) -> np.ndarray:
    """The courses (count + 2, count) that a change of gain may take between two b0 volumes.

    ``count`` volumes lie between the two. Each row says how far the change has come at each of
    them, from 0 to 1. The first row is a steady drift. The others are steps, from the earliest to
    the latest.
    """
    return np.vstack([np.arange(1, count + 1) / (count + 1), 1 - np.tri(count + 1, count, -1)])


def _unevenness(logs: np.ndarray, gradients: Gradients) -> np.ndarray:
    """How much the volumes' brightness scatters within shells, as a cost (K,) for K trial gains.

    ``logs`` (K, N) are each volume's mean log signal under each trial. The cost is the sum of
    their squared distances from their shell's mean, in SDs, over shells of four or more volumes.
    """
    costs = np.zeros(len(logs))
    for shell in (shell for shell in gradients.shells.values() if len(shell) > 3):
        # Neighbours differ by their directions, and hardly by the gain.
        scatter = SD_PER_MAD * np.median(np.abs(np.diff(logs[0, shell]))) / np.sqrt(2)
        costs += len(shell) * logs[:, shell].var(axis=1) / max(scatter, _LEAST_SCATTER) ** 2
    return costs
