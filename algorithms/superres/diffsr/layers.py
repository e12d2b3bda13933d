"""The blocks of the network. Images are (batch, X, Y, Z, features), which is fastest on a CPU."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .channels import design
from .icosphere import icosphere_axes, neighbour_means


def spatial(layer: nn.Module, image: Tensor) -> Tensor:
    """Apply a channels-first PyTorch layer to an image (B, X, Y, Z, features), without a copy."""
    return layer(image.permute(0, 4, 1, 2, 3)).permute(0, 2, 3, 4, 1)


def zeroed(layer: nn.Linear | nn.Conv3d) -> nn.Module:
    """Zero and return a residual branch's last layer, so its block starts as the identity."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class GraphLayer(nn.Module):
    """A graph convolution over the icosphere's 21 axes (Olchanyi 2026, Eq. 32).

    It mixes each axis's ``inputs`` features with the mean of its neighbours', maps them linearly
    to ``outputs`` features, and applies layer normalisation and GELU. Features are flattened to
    (..., axes · features).
    """

    neighbours: Tensor

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.register_buffer("neighbours", torch.from_numpy(neighbour_means()), persistent=False)
        self.mixing = nn.Parameter(torch.tensor([1.0, 0.5]))
        self.weight = nn.Parameter(torch.randn(outputs, inputs) / inputs**0.5)
        self.bias = nn.Parameter(torch.linspace(-1, 1, outputs))

    def forward(self, amplitudes: Tensor) -> Tensor:
        """Filter features (..., 21 · inputs) over the icosphere, into (..., 21 · outputs)."""
        axes = len(self.neighbours)
        own = torch.eye(axes, device=amplitudes.device)
        graph = self.mixing[0] * own + self.mixing[1] * self.neighbours
        # One dense product is much faster than two thin ones.
        mixed = functional.linear(amplitudes, graph.kron(self.weight), self.bias.repeat(axes))
        return functional.gelu(functional.layer_norm(mixed, mixed.shape[-1:]))


class GraphBlock(nn.Module):
    """A network block that learns a correction to each voxel's order-2 harmonics (..., 5).

    It samples them on the icosphere's 21 axes, applies two graph layers with ``features`` at each
    axis, and fits harmonics again.
    """

    projection: Tensor
    inverse: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        projection = design(icosphere_axes())[:, 1:]
        for name, matrix in (("projection", projection), ("inverse", np.linalg.pinv(projection))):
            self.register_buffer(name, torch.from_numpy(matrix.copy()), persistent=False)
        self.layers = nn.Sequential(GraphLayer(1, features), GraphLayer(features, features))
        self.readout = nn.Parameter(torch.zeros(1, features))

    def forward(self, anisotropy: Tensor) -> Tensor:
        """The correction (..., 5) to add to the order-2 harmonics ``anisotropy`` (..., 5)."""
        filtered = self.layers(functional.linear(anisotropy, self.projection))
        return functional.linear(filtered, self.inverse.kron(self.readout))


class ConvolutionBlock(nn.Module):
    """A residual block of two 3×3×3 convolutions, with ``width`` features.

    An embedding of the scan's conditions, of ``context`` features, scales and shifts the first.
    """

    def __init__(self, width: int, context: int) -> None:
        super().__init__()
        self.first = nn.Conv3d(width, width, 3, padding=1)
        self.modulation = zeroed(nn.Linear(context, 2 * width))
        self.second = zeroed(nn.Conv3d(width, width, 3, padding=1))

    def forward(self, image: Tensor, context: Tensor) -> Tensor:
        """Features (B, X, Y, Z, width) plus the block's two convolutions of them.

        ``context`` (B, features) embeds each scan's conditions, and modulates the first.
        """
        scale, shift = self.modulation(context)[:, None, None, None].chunk(2, dim=-1)
        hidden = functional.gelu(torch.addcmul(shift, spatial(self.first, image), 1 + scale))
        return image + spatial(self.second, hidden)


class TokenAttention(nn.Module):
    """A global attention block: learned tokens attend to all voxels, then each voxel to them.

    It has ``tokens`` tokens of ``width`` features, and ``heads`` attention heads.
    """

    def __init__(self, width: int, tokens: int, heads: int) -> None:
        super().__init__()
        self.tokens = nn.Parameter(torch.randn(1, tokens, width))
        self.norm = nn.LayerNorm(width)
        self.gather = nn.MultiheadAttention(width, heads, batch_first=True)
        self.scatter = nn.MultiheadAttention(width, heads, batch_first=True)
        zeroed(self.scatter.out_proj)

    def forward(self, image: Tensor) -> Tensor:
        """Features (B, X, Y, Z, width) plus global context, from attention through the tokens."""
        voxels = self.norm(image.flatten(1, 3))
        tokens = self.tokens.expand(len(image), -1, -1)
        tokens = tokens + self.gather(tokens, voxels, voxels)[0]
        return image + self.scatter(voxels, tokens, tokens)[0].reshape(image.shape)
