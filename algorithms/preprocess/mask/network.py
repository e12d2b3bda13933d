"""A small U-Net that tells brain from the rest of a head, in any contrast."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...learning.weights import ModelFormat

#: The side in mm of the voxels that the network sees. Chosen by hand. The shipped weights depend
#: on it.
VOXEL_SIZE = 3.0
_CHANNELS = 4


@dataclass(frozen=True)
class Architecture:
    """The mask network's shape: the number of channels at each level of its U-Net.

    The first level's voxels are 6 mm, twice those of the input, and each further level doubles
    them.
    """

    widths: tuple[int, ...] = (32, 48, 64)


FORMAT = ModelFormat("mask", 1, Architecture)


def typical_level(images: Tensor, in_view: Tensor) -> Tensor:
    """The brightness (2,) of the head in two images (2, X, Y, Z), however much air is in view.

    It is the intensity-weighted mean intensity within the mask ``in_view`` (X, Y, Z), with bright
    fluid and fat capped.
    """
    values = images[:, in_view > 0.5].clamp(min=0)
    level = values.square().sum(1) / values.sum(1).clamp(min=1e-20)
    # A second pass caps bright fluid and fat.
    values = torch.minimum(values, 1.5 * level[:, None])
    return (values.square().sum(1) / values.sum(1).clamp(min=1e-20)).clamp(min=1e-20)


def input_channels(images: Tensor, in_view: Tensor) -> Tensor:
    """The mask network's input (4, X, Y, Z), from the mean b0 and the mean weighted image.

    ``images`` (2, X, Y, Z) must each be divided by the head's brightness already. The channels are
    the two images, log-compressed; their contrast, which marks fat and fluid; and the field of
    view ``in_view`` (X, Y, Z), outside which all are 0.
    """
    b0, weighted = images.clamp(min=0)
    contrast = 3 * (weighted - b0) / (weighted + b0 + 0.4)
    return in_view * torch.stack([(2 * b0).log1p(), (2 * weighted).log1p(), contrast, in_view])


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.convolution = nn.Conv3d(width, width, 3, padding=1)

    def forward(self, image: Tensor) -> Tensor:
        return image + self.convolution(functional.silu(image))


class MaskNetwork(nn.Module):
    """A U-Net from four input channels (B, 4, X, Y, Z) to the log odds of brain (B, X, Y, Z).

    The channels are the mean b0, the mean weighted image, their contrast and the field of view, on
    3 mm voxels. The sides must be multiples of ``stride``. No layer normalises, so a patch of
    training and a whole head are treated alike.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        widths = architecture.widths
        self.stride = 2 ** len(widths)

        def blocks(width: int, count: int) -> list[nn.Module]:
            return [_Residual(width) for _ in range(count)]

        self.stem = nn.Sequential(nn.Conv3d(_CHANNELS, widths[0], 4, 2, 1), *blocks(widths[0], 2))
        self.down = nn.ModuleList(
            nn.Sequential(nn.Conv3d(fine, coarse, 2, 2), *blocks(coarse, 2))
            for fine, coarse in pairwise(widths)
        )
        self.up = nn.ModuleList(nn.Conv3d(coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.merge = nn.ModuleList(_Residual(width) for width in widths[:-1])
        self.octants = nn.Sequential(_Residual(widths[0]), nn.SiLU(), nn.Conv3d(widths[0], 8, 1))

    def forward(self, channels: Tensor) -> Tensor:
        """The log odds of brain (B, X, Y, Z), from input channels (B, 4, X, Y, Z)."""
        levels = [self.stem(channels.contiguous(memory_format=torch.channels_last_3d))]
        for down in self.down:
            levels.append(down(levels[-1]))
        image = levels.pop()
        for up, merge in zip(self.up[::-1], self.merge[::-1], strict=True):
            image = merge(levels.pop() + functional.interpolate(up(image), scale_factor=2))
        octants = self.octants(image).float().unflatten(1, (2, 2, 2))
        return 4 * octants.permute(0, 4, 1, 5, 2, 6, 3).reshape(-1, *channels.shape[2:])
