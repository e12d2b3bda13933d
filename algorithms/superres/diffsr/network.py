"""The network: a graph block, a U-Net with global tokens, and a second graph block.

The U-Net works on the acquired grid and gives each voxel's eight octants. They are a residual on
cubic interpolation, which is therefore what an untrained network returns.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from ...dwi.sampling import spline_matrix
from .channels import CHANNELS, CONDITIONS, rotation_matrices
from .configurations import Architecture
from .layers import ConvolutionBlock, GraphBlock, TokenAttention, spatial, zeroed

#: The features in which the conditions are embedded. Chosen by hand.
_CONTEXT = 32
#: Brings the anisotropy of white matter to about 1. Chosen by hand.
_ANISOTROPY_SCALE = 4.0
#: How many `DiffSR._features` gives.
_FEATURES = 16
#: The spatial axes to reverse. Each axis is reversed in half of these.
MIRRORS = ((), (1, 2), (0, 2), (0, 1))


class UNet(nn.Module):
    """DiffSR's U-Net: mean pooling down, transposed convolutions up, and skips that add."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        widths = architecture.widths
        self.encoders = nn.ModuleList(ConvolutionBlock(width, _CONTEXT) for width in widths)
        self.decoders = nn.ModuleList(ConvolutionBlock(width, _CONTEXT) for width in widths)
        self.down = nn.ModuleList(
            nn.Sequential(nn.AvgPool3d(2), nn.Conv3d(upper, lower, 1))
            for upper, lower in pairwise(widths)
        )
        self.up = nn.ModuleList(
            nn.ConvTranspose3d(lower, upper, 2, stride=2) for upper, lower in pairwise(widths)
        )
        self.attention = TokenAttention(widths[-1], architecture.tokens, architecture.heads)

    def forward(self, image: Tensor, context: Tensor, level: int = 0) -> Tensor:
        """Run the U-Net from ``level`` down, on features (B, X, Y, Z, widths[level]).

        The result has the same shape. ``context`` (B, F) embeds the scan's conditions.
        """
        image = self.encoders[level](image, context)
        if level == len(self.down):
            image = self.attention(image)
        else:
            below = self(spatial(self.down[level], image), context, level + 1)
            image = image + spatial(self.up[level], below)
        return self.decoders[level](image, context)


class DiffSR(nn.Module):
    """The DiffSR network, which doubles the resolution of a shell's channels.

    The channels are log b0 and −log(S/S0) in harmonics of orders 0 and 2, relative to the
    tissue's. It takes those (B, X, Y, Z, 7) and the scan's conditions (B, 7), and gives
    (B, 2X, 2Y, 2Z, 7).
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        width = architecture.widths[0]
        self.context = nn.Sequential(nn.Linear(CONDITIONS, _CONTEXT), nn.GELU())
        self.first_graph = GraphBlock(architecture.graph_features)
        self.stem = nn.Conv3d(_FEATURES, width, 3, padding=1)
        self.unet = UNet(architecture)
        self.expand = nn.Linear(width, 2 * width)
        self.octants = zeroed(nn.Linear(3 * width, 8 * CHANNELS))
        self.last_graph = GraphBlock(architecture.graph_features)

    def forward(self, channels: Tensor, conditions: Tensor) -> Tensor:
        """Super-resolve relative channels (B, X, Y, Z, 7) to the octants (B, 2X, 2Y, 2Z, 7).

        ``conditions`` (B, 7) describe each scan's weighting, noise, directions and voxel size. The
        sides must be multiples of `Architecture.stride`.
        """
        return self.refined(self.upsampled(channels, conditions))

    def upsampled(self, channels: Tensor, conditions: Tensor) -> Tensor:
        """Relative channels (B, X, Y, Z, 7) upsampled by the U-Net to (B, 2X, 2Y, 2Z, 7).

        The result is cubic interpolation plus the U-Net's detail, before the last graph block
        corrects the anisotropy. ``conditions`` (B, 7) describe each scan.
        """
        features = self._features(channels, attenuation(conditions))
        hidden = self.unet(spatial(self.stem, features), self.context(conditions))
        octants = self.octants(torch.cat([hidden, nn.functional.gelu(self.expand(hidden))], -1))
        batch, x, y, z, _ = channels.shape
        detail = octants.reshape(batch, x, y, z, 2, 2, 2, CHANNELS).permute(0, 1, 4, 2, 5, 3, 6, 7)
        scale = channels.new_tensor([1, 1] + [1 / _ANISOTROPY_SCALE] * 5)
        return doubled(channels) + scale * detail.reshape(batch, 2 * x, 2 * y, 2 * z, CHANNELS)

    def refined(self, fine: Tensor) -> Tensor:
        """Fine channels (..., 7), their order-2 harmonics corrected by the last graph block.

        It treats each voxel alone, so training can skip most.
        """
        correction = self.last_graph(_ANISOTROPY_SCALE * fine[..., 2:]) / _ANISOTROPY_SCALE
        return fine + nn.functional.pad(correction, (2, 0))

    def _features(self, channels: Tensor, level: Tensor) -> Tensor:
        """The U-Net's input (B, X, Y, Z, 16), from relative channels (B, X, Y, Z, 7).

        It holds the log-scale channels, and their counterparts on the signal's own scale, on which
        blur is linear. ``level`` (B, 1, 1, 1, 1) is the tissue's mean −log(S/S0).
        """
        log_b0 = channels[..., :1]
        mean = channels[..., 1:2] - 1
        anisotropy = _ANISOTROPY_SCALE * channels[..., 2:]
        anisotropy = anisotropy + self.first_graph(anisotropy)
        b0, weighted = log_b0.exp().clamp(max=8), (log_b0 - level * mean).exp().clamp(max=3)
        strength = _ANISOTROPY_SCALE * channels[..., 2:].norm(dim=-1, keepdim=True)
        logarithmic = [log_b0, mean, anisotropy, strength, torch.ones_like(mean)]
        return torch.cat([*logarithmic, b0 - 1, 2 * (weighted - 1), weighted * anisotropy], -1)


def attenuation(conditions: Tensor) -> Tensor:
    """Each scan's mean tissue −log(S/S0) (B, 1, 1, 1, 1), read from DiffSR's conditions (B, 7)."""
    return conditions[:, 0].exp().reshape(-1, 1, 1, 1, 1)


def mirrored(channels: Tensor, axes: Sequence[int]) -> Tensor:
    """DiffSR channels (B, X, Y, Z, 7) mirrored along some spatial ``axes``, numbered 0 to 2.

    The voxels are flipped, and the order-2 harmonics are reflected to match.
    """
    if not axes:
        return channels
    reflection = np.diag([-1.0 if axis in axes else 1.0 for axis in range(3)])
    signs = channels.new_tensor([1, 1, *np.diag(rotation_matrices(reflection)).round()])
    return signs * channels.flip([axis + 1 for axis in axes])


def doubled(image: Tensor) -> Tensor:
    """Cubic interpolation of (B, X, Y, Z, C) at each voxel's octants: (B, 2X, 2Y, 2Z, C)."""
    matrices = [spline_matrix(n, np.arange(2 * n) / 2 - 0.25) for n in image.shape[1:4]]
    return separable(image, [torch.from_numpy(m)[None].to(image.device) for m in matrices])


def separable(image: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Apply one (B, new length, old length) matrix on each axis of (B, X, Y, Z, C), in float32."""
    with torch.autocast(image.device.type, enabled=False):
        for axis, matrix in enumerate(matrices, 1):
            before, after = image.shape[:axis], image.shape[axis + 1 :]
            lines = image.reshape(len(image), -1, image.shape[axis], after.numel())
            image = (matrix[:, None] @ lines).reshape(*before, -1, *after)
    return image
