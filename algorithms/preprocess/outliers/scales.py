"""Volumes that were each stretched to a range of their own, as some scanners export them."""

import numpy as np
from scipy import ndimage

from ...dwi.scan import Scan
from .blocks import Blocks

SCALES_REMEDY = (
    "Convert the DICOM files with ulfdmri-tool import, which restores each volume's scale from "
    "Hyperfine's private tags, or export them without scaling each volume"
)

# These values were chosen on benchmarks/scales.py.
#: Maxima are the same within this share, and are no saturation if fewer voxels than this reach
#: them.
_SAME_RANGE, _FEW_VOXELS = 1e-3, 12
#: Noise floors differ if their ratio is beyond this, and the scalp must follow them by this share.
_FLOOR_RATIO, _FOLLOWED = 1.12, 0.6
#: Without that, the weighted volumes' floor must be this many times the b0's.
_FLOOR_ALONE = 1.6
#: The fewest blocks of air that give a floor.
_LEAST_AIR = 100


def separate_scales(scan: Scan, blocks: Blocks) -> tuple[str | None, bool]:
    """Look for signs that each volume was stored on an intensity scale of its own.

    Gives the evidence as a clause, or None, and whether it leaves no doubt.
    """
    if same_range(scan):
        return f"every volume peaks at {scan.data.max():g}, though weighting darkens a head", True
    b0 = scan.gradients.is_b0
    if (floors := noise_floors(blocks)) is None:
        return None, False
    floors = np.log(floors / np.median(floors[b0]))
    raised = float(np.median(floors[~b0]))
    if raised > np.log(_FLOOR_RATIO) and _scalp_gain(blocks, b0) > _FOLLOWED * raised:
        return (
            "both the noise floor and the scalp are brighter in the weighted volumes than in "
            f"the b0, the floor by {np.expm1(raised):.0%}",
            False,
        )
    if raised > np.log(_FLOOR_ALONE):
        return f"the weighted volumes' noise floor is {np.exp(raised):.1f} times the b0's", False
    for shell in scan.gradients.shells.values():
        levels = np.log(np.median(blocks.images[blocks.head][:, shell], axis=0))
        apart = [each - np.median(each) for each in (floors[shell], levels)]
        if (
            np.sum(
                (np.abs(apart[0]) > np.log(_FLOOR_RATIO))
                & (np.abs(apart[0] - apart[1]) < (1 - _FOLLOWED) * np.abs(apart[0]))
            )
            > 1
        ):
            return (
                "the noise floor of the weighted volumes rises and falls with their brightness",
                False,
            )
    return None, False


def same_range(scan: Scan) -> bool:
    """Whether all volumes peak at the same value, as when each was rescaled to a range of its own.

    A peak that many voxels reach in every volume is saturation, and does not count.
    """
    tops = scan.data.max(axis=(0, 1, 2))
    if np.ptp(tops) > _SAME_RANGE * tops.max():
        return False
    at_top = np.sum(scan.data == tops, axis=(0, 1, 2)).min()
    return bool(at_top < _FEW_VOXELS <= np.count_nonzero(scan.data[..., 0]))


def noise_floors(blocks: Blocks) -> np.ndarray | None:
    """Each volume's noise floor (N,) in the air, or None if the scanner has blanked the air."""
    mean = blocks.images.mean(axis=-1)
    air = ~ndimage.binary_dilation(mean > 0.3 * np.median(mean[blocks.head]), iterations=2)
    air &= blocks.images.min(axis=-1) > 2 * blocks.images.min()
    air |= (mean <= np.percentile(mean, 25)) & (blocks.images.min() > 2e-4 * blocks.images.max())
    return np.percentile(blocks.images[air], 30, axis=0) if air.sum() >= _LEAST_AIR else None


def _scalp_gain(blocks: Blocks, b0: np.ndarray) -> float:
    """The log ratio of weighted to b0 signal where the head attenuates least, as in the scalp.

    It is the 97th percentile over the bright blocks, and ``b0`` (N,) marks the b0 volumes. It
    should not exceed 0 if all volumes are on one intensity scale.
    """
    unweighted, weighted = (np.median(blocks.images[..., each], axis=-1) for each in (b0, ~b0))
    bright = weighted > 0.7 * np.median(weighted[blocks.head])
    return float(np.log(np.percentile(weighted[bright] / unweighted[bright], 97)))
