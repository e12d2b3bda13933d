"""The blocks of the network. Images are (batch, X, Y, Z, features), which is fastest on a CPU."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .channels import design
from .icosphere import icosphere_axes, neighbour_means


def spatial(layer: nn.Module, image: Tensor) -> Tensor:
    """Apply a layer that expects its features second. No copy is made."""
    return layer(image.permute(0, 4, 1, 2, 3)).permute(0, 2, 3, 4, 1)


def zeroed(layer: nn.Linear | nn.Conv3d) -> nn.Module:
    """Zero and return a residual branch's last layer, so its block starts as the identity."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class GraphLayer(nn.Module):
    """A graph convolution over the icosphere's 21 axes (Eq. 32).

    It is GELU(LN((w_v·I + w_n·A/K)·H·W + b)), on H flattened to (..., axes · features).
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
    """A correction to order-2 channels (..., 5): to the icosphere, two graph layers, and back."""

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
        """The correction (..., 5) that is to be added to the channels (..., 5)."""
        filtered = self.layers(functional.linear(anisotropy, self.projection))
        return functional.linear(filtered, self.inverse.kron(self.readout))


class ConvolutionBlock(nn.Module):
    """Two 3×3×3 convolutions as a residual. The scan's conditions scale and shift the first."""

    def __init__(self, width: int, context: int) -> None:
        super().__init__()
        self.first = nn.Conv3d(width, width, 3, padding=1)
        self.modulation = zeroed(nn.Linear(context, 2 * width))
        self.second = zeroed(nn.Conv3d(width, width, 3, padding=1))

    def forward(self, image: Tensor, context: Tensor) -> Tensor:
        """An image (B, X, Y, Z, width) plus its residual, given a ``context`` (B, features)."""
        scale, shift = self.modulation(context)[:, None, None, None].chunk(2, dim=-1)
        hidden = functional.gelu(torch.addcmul(shift, spatial(self.first, image), 1 + scale))
        return image + spatial(self.second, hidden)


class TokenAttention(nn.Module):
    """Learned tokens read the whole image, and each voxel then reads the tokens."""

    def __init__(self, width: int, tokens: int, heads: int) -> None:
        super().__init__()
        self.tokens = nn.Parameter(torch.randn(1, tokens, width))
        self.norm = nn.LayerNorm(width)
        self.gather = nn.MultiheadAttention(width, heads, batch_first=True)
        self.scatter = nn.MultiheadAttention(width, heads, batch_first=True)
        zeroed(self.scatter.out_proj)

    def forward(self, image: Tensor) -> Tensor:
        """An image (B, X, Y, Z, width), plus what each voxel reads from the tokens."""
        voxels = self.norm(image.flatten(1, 3))
        tokens = self.tokens.expand(len(image), -1, -1)
        tokens = tokens + self.gather(tokens, voxels, voxels)[0]
        return image + self.scatter(voxels, tokens, tokens)[0].reshape(image.shape)
