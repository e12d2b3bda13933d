"""The equivariant U-Net, from a scan's channels to the fibre fraction at each vertex."""

from torch import Tensor, nn
from torch.nn import functional

from .configurations import Architecture
from .graph import Sphere
from .inputs import CHANNELS
from .layers import Pooling, SpatioSphericalConvolution

#: An untrained network spreads about half of the signal evenly, and a sharp lobe is within reach.
_GAIN, _OFFSET = 8.0, -2.5
#: Keeps the last layer, whose inputs all pull one way, from overshooting.
_DAMPING = 0.1


class SHD(nn.Module):
    """Channels (V, CHANNELS, X, Y, Z) to non-negative fractions (X, Y, Z, V)."""

    def __init__(self, architecture: Architecture, full_sphere: bool = False) -> None:
        super().__init__()
        self.architecture, self.sphere = architecture, Sphere(architecture.nside, full_sphere)
        self.top = _Level(self.sphere, CHANNELS, architecture.widths, 1, architecture.polynomials)

    def forward(self, channels: Tensor) -> Tensor:
        logits = _DAMPING * self.top(channels)[:, 0].float() + _OFFSET
        return (functional.softplus(logits) * (_GAIN / len(logits))).permute(1, 2, 3, 0)


class _Level(nn.Module):
    """One resolution of the U-Net, and within it all coarser ones."""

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
