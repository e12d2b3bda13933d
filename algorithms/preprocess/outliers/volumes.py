"""Whole volumes that contradict their b-value, or are plainly ruined. No alignment is needed."""

from collections.abc import Iterator

import numpy as np

from ...dwi.gradients import Gradients
from ...numerics.robust import SD_PER_MAD
from .blocks import Blocks

# These values were chosen on benchmarks/outliers.py.
#: Two b-values can be told apart if their log signals differ by this much.
_LEAST_GAP = 0.25
#: A volume belongs to another b-value if its brightness and its contrast have gone these shares of
#: the way there.
_TOWARD_OTHER, _CONTRAST_TOWARD_OTHER = 0.6, 0.35
#: A b0 differs from the other b0s by at most this share of what it differs from its shell by.
_B0_PATTERN = 0.7
#: Between two shells, a brightness within this share of the whole way is enough.
_SAME_LEVEL = 0.15
#: A volume is ruined if this share of the head is darker, or brighter, than the others by a
#: factor.
_RUINED_SHARE, _RUINED_FACTOR = 0.3, 2.5
#: So is one that is darker or brighter by this factor throughout.
_LEVEL_FACTOR = 1.5
#: Either must also be this many SDs of its group's brightness.
_DEVIATIONS = 3.5
#: It shows no head if its correlation with the others is below this share of theirs.
_LEAST_LIKENESS = 0.5
#: A b0 with this many times the usual contrast shows the head in any case.
_CLEARER = 3
#: With fewer blocks than this, nothing can be judged.
_LEAST_BLOCKS = 50


def mislabelled(blocks: Blocks, gradients: Gradients) -> dict[int, int]:
    """The indices of volumes that look like another b-value's, each with that b-value in s/mm²."""
    if blocks.head.sum() < _LEAST_BLOCKS:
        return {}
    logs = np.log(blocks.images)
    groups = gradients.groups
    medians = {b: np.median(logs[..., group], axis=-1) for b, group in groups.items()}
    levels = np.median(logs[blocks.head] - medians[0][blocks.head, None], axis=0)
    found = {}
    for b_value, group in groups.items():
        least = max(_LEAST_GAP / 3, _usual_departure(levels[group]))
        for volume in group[np.abs(levels[group] - np.median(levels[group])) > least]:
            own = np.median(logs[..., group[group != volume]], axis=-1)
            shares = {
                other: _share_toward(
                    blocks, logs[..., volume] - own, medians[other] - own, min(b_value, other) > 0
                )
                for other in groups.keys() - {b_value}
            }
            nearest = min(shares, key=lambda other: abs(shares[other] - 1))
            # A direction's own gain can make it as bright as a b0, but not in a b0's pattern.
            to_b0, to_own = (
                np.std((logs[..., volume] - x)[blocks.head]) for x in (medians[0], own)
            )
            shaded = nearest == 0 and to_b0 > max(_B0_PATTERN * to_own, _LEAST_GAP / 3)
            if shares[nearest] > _TOWARD_OTHER and not shaded:
                found[int(volume)] = nearest
    return found | dict(_swapped_with_b0(levels, gradients))


def ruined(blocks: Blocks, gradients: Gradients) -> dict[int, str]:
    """The indices of volumes that are partly blank, far too bright or only noise, with reasons."""
    if blocks.head.sum() < _LEAST_BLOCKS:
        return {}
    images = blocks.images.reshape(-1, len(gradients))
    head = blocks.head.ravel()
    found = {}
    roots = np.sqrt(images) - np.sqrt(images).mean(axis=0)
    roots /= np.linalg.norm(roots, axis=0).clip(1e-30)
    likeness = np.max(roots.T @ roots - 2 * np.eye(len(gradients)), axis=1)
    lowest = np.median(images[head][:, next(iter(gradients.shells.values()))], axis=1)
    # Where weighting leaves only noise, as in a phantom of water, the b0 alone shows the object.
    contrast = images.std(axis=0) / images.mean(axis=0).clip(1e-30)
    likeness[gradients.is_b0 & (contrast > _CLEARER * np.median(contrast))] = 1
    for b_value, group in gradients.groups.items():
        values = images[head][:, group]
        # Two volumes have no majority, and signal is more often lost than gained.
        typical = np.median(values, axis=1) if len(group) > 2 else values.max(axis=1)
        ratios = values / (np.maximum(typical, lowest) if b_value == 0 else typical)[:, None]
        usual = np.exp(_usual_departure(np.log(np.median(ratios, axis=0))))
        factor = max(_RUINED_FACTOR, usual)
        for volume, ratio in zip(group.tolist(), ratios.T, strict=True):
            if likeness[volume] < _LEAST_LIKENESS * np.median(likeness):
                found[volume] = "it does not show the head that the others show"
            elif (lost := np.mean(ratio < 1 / factor)) > _RUINED_SHARE:
                found[volume] = f"{lost:.0%} of the head is blank or far too dark in it"
            elif (raised := np.mean(ratio > factor)) > _RUINED_SHARE:
                found[volume] = f"{raised:.0%} of the head is far too bright in it"
    return found


def uneven(blocks: Blocks, gradients: Gradients) -> dict[int, str]:
    """The indices of volumes that are too dark or too bright throughout, each with a reason."""
    if blocks.head.sum() < _LEAST_BLOCKS:
        return {}
    found: dict[int, str] = {}
    for group in (group for group in gradients.groups.values() if len(group) > 2):
        values = blocks.images[blocks.head][:, group]
        levels = np.median(values / np.median(values, axis=1, keepdims=True), axis=0)
        limit = max(np.log(_LEVEL_FACTOR), _usual_departure(np.log(levels)))
        found |= {
            volume: f"it is {level:.2f} times as bright as the others of its b-value"
            for volume, level in zip(group.tolist(), levels, strict=True)
            if abs(np.log(level)) > limit
        }
    return found


def _usual_departure(levels: np.ndarray) -> float:
    """How far a volume's log brightness may lie from its group's median, given their scatter.

    ``levels`` are the log brightnesses of the volumes of one b-value. The limit is 3.5 robust SDs
    of them, or 0 for fewer than five volumes.
    """
    return (
        _DEVIATIONS
        * SD_PER_MAD
        * float(np.median(np.abs(levels - np.median(levels))))
        * (len(levels) > 4)
    )


def _share_toward(blocks: Blocks, departure: np.ndarray, way: np.ndarray, weighted: bool) -> float:
    """How far a volume has moved from its own b-value's image toward another's: 0 to about 1.

    ``departure`` (X, Y, Z) is its log image minus that of its own b-value, and ``way`` is the
    other b-value's minus the same. The result is the ratio of their medians in the head, or 0
    unless that is near 1 and their detail agrees. If both b-values are ``weighted``, a ratio very
    near 1 is enough, since a direction's own contrast can outweigh the b-value's.
    """
    gap = np.median(way[blocks.head])
    level = np.median(departure[blocks.head]) / gap if abs(gap) > _LEAST_GAP else 0.0
    if not _TOWARD_OTHER < level < 2 - _TOWARD_OTHER:
        return 0.0
    contrast = blocks.detail(way)
    # Without any contrast between the two, as in a phantom, brightness decides alone.
    if contrast.std() < 0.01 or (weighted and abs(level - 1) < _SAME_LEVEL):
        return float(level)
    share = blocks.detail(departure) @ contrast / (contrast @ contrast)
    return float(level) if share > _CONTRAST_TOWARD_OTHER else 0.0


def _swapped_with_b0(levels: np.ndarray, gradients: Gradients) -> Iterator[tuple[int, int]]:
    """Yield the index and true b-value of each volume whose label was swapped with a b0's.

    ``levels`` (N,) are the volumes' log brightnesses relative to those labelled b0. A swap shows
    if the lowest shell is as bright as those, and some weighted volumes are far brighter.
    """
    b_value, shell = next(iter(gradients.shells.items()))
    brighter = np.flatnonzero((levels > _LEAST_GAP) & ~gradients.is_b0)
    if len(shell) > 2 and abs(np.median(levels[shell])) < _LEAST_GAP / 2 and len(brighter):
        yield from ((int(volume), 0) for volume in brighter)
        yield from ((int(volume), b_value) for volume in np.flatnonzero(gradients.is_b0))
