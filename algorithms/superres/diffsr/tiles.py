"""Running the network over a whole image, in overlapping tiles and mirror images."""

from functools import reduce
from itertools import product

import numpy as np
import torch

from .augmentation import rotated
from .network import DiffSR

#: Each axis is mirrored in half of these, and the results are averaged.
MIRRORS = ((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1))
#: A tile's side and its overlap, in acquired voxels. Tiles fade into one another across it. Chosen
#: by hand.
TILE = 48
OVERLAP = 6
#: Voxels in one call of the last graph block. Chosen by hand.
_VOXELS_PER_BLOCK = 8192


@torch.no_grad()
def predict(network: DiffSR, channels: np.ndarray, conditions: np.ndarray) -> np.ndarray:
    """Relative channels (X, Y, Z, 7) to those at their octants (2X, 2Y, 2Z, 7)."""
    total = np.zeros((*(2 * side for side in channels.shape[:3]), channels.shape[3]), np.float32)
    for signs in MIRRORS:
        flip, mirror = tuple(slice(None, None, sign) for sign in signs), np.diag(signs)
        total += rotated(tiled(network, rotated(channels[flip], mirror), conditions), mirror)[flip]
    # The last graph block sees one voxel at a time and commutes with mirrors, so once is enough.
    voxels = torch.from_numpy(total.reshape(-1, total.shape[3]))
    for block in voxels.split(_VOXELS_PER_BLOCK):
        block[:] = network.refined(block.to(network.stem.weight.device) / len(MIRRORS))
    return total


@torch.no_grad()
def tiled(network: DiffSR, channels: np.ndarray, conditions: np.ndarray) -> np.ndarray:
    """`DiffSR.upsampled`, for an image of any size."""
    shape, stride = channels.shape[:3], network.architecture.stride
    padded = np.pad(channels, [(0, -side % stride) for side in shape] + [(0, 0)], "symmetric")
    device = network.stem.weight.device
    image, conditioning = (
        torch.from_numpy(array).to(device)[None] for array in (padded, conditions)
    )
    total = np.zeros((*(2 * side for side in padded.shape[:3]), padded.shape[3]), np.float32)
    for spans in product(*(_spans(side, stride) for side in padded.shape[:3])):
        box, fades = zip(*spans, strict=True)
        fine = network.upsampled(image[:, *box], conditioning)[0].cpu().numpy()
        weight = reduce(np.multiply.outer, fades)[..., None]
        total[tuple(slice(2 * side.start, 2 * side.stop) for side in box)] += weight * fine
    return total[tuple(slice(2 * side) for side in shape)]


def _spans(length: int, stride: int) -> list[tuple[slice, np.ndarray]]:
    """The fewest equal tiles along one axis, with weights at their octants that sum to 1."""
    count = max(int(np.ceil((length - OVERLAP) / (TILE - OVERLAP))), 1)
    side = stride * int(np.ceil((length + (count - 1) * OVERLAP) / count / stride))
    starts = np.linspace(0, length - side, count).round().astype(int).tolist()
    inward = np.minimum(np.arange(2 * side), np.arange(2 * side)[::-1]) + 0.5
    fade = np.sin(np.pi / 2 * np.minimum(inward / (2 * OVERLAP), 1)) ** 2
    cover = np.zeros(2 * length)
    for start in starts:
        cover[2 * start : 2 * (start + side)] += fade
    return [
        (slice(start, start + side), (fade / cover[2 * start :][: 2 * side]).astype(np.float32))
        for start in starts
    ]
