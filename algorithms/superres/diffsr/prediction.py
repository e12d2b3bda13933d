"""Running the network over a whole image at once, since its tokens read all of it."""

import numpy as np
import torch

from .network import MIRRORS, DiffSR, mirrored

#: Voxels in one call of the last graph block. Chosen by hand.
_VOXELS_PER_BLOCK = 8192


@torch.no_grad()
def predict(
    network: DiffSR, channels: np.ndarray, conditions: np.ndarray, mirrors: bool = False
) -> np.ndarray:
    """Run DiffSR on a whole image of relative channels (X, Y, Z, 7), to give (2X, 2Y, 2Z, 7).

    ``conditions`` (7,) describe the scan. With ``mirrors``, the result is the mean over four
    mirror images, for weights that were not trained to be symmetric under mirroring.
    """
    device, stride = network.stem.weight.device, network.architecture.stride
    image, conditioning = (
        torch.tensor(a, device=device)[None] for a in (channels.copy(), conditions)
    )
    x, y, z = channels.shape[:3]
    # The far faces are reflected until the sides halve at every level.
    lines = (np.pad(np.arange(n), (0, -n % stride), "symmetric") for n in (x, y, z))
    i, j, k = map(torch.from_numpy, np.ix_(*lines))

    def through(axes: tuple[int, ...]) -> torch.Tensor:
        fine = network.upsampled(mirrored(image, axes)[:, i, j, k], conditioning)
        return mirrored(fine[:, : 2 * x, : 2 * y, : 2 * z], axes)

    first, *others = MIRRORS if mirrors else MIRRORS[:1]
    mean = sum(map(through, others), through(first)).div_(1 + len(others)).contiguous()
    # The last graph block sees one voxel at a time and commutes with mirrors, so once is enough.
    for block in mean.view(-1, mean.shape[-1]).split(_VOXELS_PER_BLOCK):
        block[:] = network.refined(block)
    return mean[0].cpu().numpy()
