"""The equivariant U-Net, from a scan's channels to the fibre fraction at each vertex."""

from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from .configurations import Architecture
from .graph import Sphere
from .inputs import CHANNELS, ESTIMATE_SCALE
from .layers import Pooling, SpatioSphericalConvolution

#: The Softplus bends at this fraction of one of 96 vertices, and is offset to give nearly zero.
#: Chosen by hand.
_BEND, _OFFSET = 0.01, -3.0


class SHD(nn.Module):
    """The SHD network, from channels (V, CHANNELS, X, Y, Z) to fibre fractions ≥ 0 (X, Y, Z, V).

    It is an equivariant U-Net over voxels and V vertices of a sphere (Elaldi 2024). It corrects
    the last channel, a non-negative deconvolution, which is about what it returns untrained.
    """

    def __init__(self, architecture: Architecture, full_sphere: bool = False) -> None:
        super().__init__()
        self.architecture = architecture
        self.sphere = Sphere(architecture.nside, full_sphere)
        kind = _PaperNetwork if architecture.normalised else _Level
        self.top = kind(self.sphere, CHANNELS, architecture.widths, 1, architecture.polynomials)
        # It starts at its last channel, or near it, whatever scale the features have.
        self.top.exit.weight.data /= torch.inf if architecture.normalised else 10

    def forward(self, channels: Tensor) -> Tensor:
        """The fibre fractions (X, Y, Z, V) along V vertices, for channels (V, CHANNELS, X, Y, Z).

        The sides must be multiples of `Architecture.stride`.
        """
        bend = _BEND * 96 / len(channels)
        logits = channels[:, -1] / (ESTIMATE_SCALE * bend) + self.top(channels)[:, 0].float()
        return bend * functional.softplus(logits + _OFFSET).permute(1, 2, 3, 0)


class _Level(nn.Module):
    """One level of SHD's residual U-Net, which holds all the coarser levels within it.

    It takes ``inputs`` features to ``outputs``. ``widths`` are the features at this level and
    those below, and ``count`` is the number of Chebyshev polynomials in a convolution.
    """

    def __init__(
        self, sphere: Sphere, inputs: int, widths: tuple[int, ...], outputs: int, count: int
    ) -> None:
        super().__init__()
        width = widths[0]
        self.entry = SpatioSphericalConvolution(sphere, inputs, width, count)
        self.encoder = SpatioSphericalConvolution(sphere, width, width, count)
        self.below = None
        if widths[1:]:
            self.pooling = Pooling(sphere)
            self.below = _Level(sphere.coarser, width, widths[1:], width, count)
        self.decoder = nn.ModuleList(
            SpatioSphericalConvolution(sphere, width, width, count) for _ in widths[1:2] * 2
        )
        self.exit = SpatioSphericalConvolution(sphere, width, outputs, count)

    def forward(self, image: Tensor) -> Tensor:
        image = self.entry(image).relu_()
        image = image + self.encoder(image).relu_()
        if self.below:
            image = image + self.pooling.up(self.below(self.pooling.down(image)))
        for layer in self.decoder:
            image = image + layer(image).relu_()
        return self.exit(image)


class _PaperNetwork(nn.Module):
    """The U-Net of Elaldi 2024: convolution, batch normalisation, ReLU and concatenated skips.

    It takes ``inputs`` features to ``outputs``. ``widths`` are the features at each level, and
    ``count`` is the number of Chebyshev polynomials in a convolution.
    """

    def __init__(
        self, sphere: Sphere, inputs: int, widths: tuple[int, ...], outputs: int, count: int
    ) -> None:
        super().__init__()
        self.exit = SpatioSphericalConvolution(sphere, widths[0], outputs, count)
        self.encoders, self.decoders, self.poolings = (nn.ModuleList() for _ in range(3))
        for level, width in enumerate(widths):
            # Each level hands up as many features as the skip that they are joined to.
            handed = widths[max(level - 1, 0)]
            if level == len(widths) - 1:
                self.bottom = _blocks(sphere, (inputs, width, handed), count)
                break
            self.encoders.append(_blocks(sphere, (inputs, width, width), count))
            self.decoders.append(_blocks(sphere, (2 * width, width, handed), count))
            self.poolings.append(Pooling(sphere))
            sphere = sphere.coarser
            inputs = width

    def forward(self, image: Tensor) -> Tensor:
        skips = []
        poolings = cast(list[Pooling], list(self.poolings))
        for encoder, pooling in zip(self.encoders, poolings, strict=True):
            skips.append(encoder(image))
            image = pooling.down(skips[-1])
        image = self.bottom(image)
        for decoder, pooling in zip(reversed(self.decoders), reversed(poolings), strict=True):
            image = decoder(torch.cat([skips.pop(), pooling.up(image)], dim=1))
        return self.exit(image)


def _blocks(sphere: Sphere, widths: tuple[int, ...], count: int) -> nn.Sequential:
    blocks = nn.Sequential()
    for inputs, outputs in pairwise(widths):
        blocks.append(SpatioSphericalConvolution(sphere, inputs, outputs, count))
        # The vertices stand for the batch. Patches differ so much that running statistics fit
        # none, so inference too takes those of its own tile, which is as large as a patch.
        blocks.append(nn.BatchNorm3d(outputs, track_running_stats=False)).append(
            nn.ReLU(inplace=True)
        )
    return blocks
