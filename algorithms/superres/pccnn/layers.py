"""The factorised parametric continuous convolution, on images (channels, directions, X, Y, Z)."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

#: Coordinates are divided by these, so that the slowest Fourier feature does not wrap around. They
#: are in voxels and s/mm², and were chosen by hand.
_VOXELS, B_SCALE = 4.0, 4000.0


@dataclass(frozen=True, eq=False)
class Pairs:
    """The geometry of a q-space convolution, between M output and N input gradient directions.

    ``angles`` (M, N) are in radians, and ``shares`` (M, N) average over each output's neighbours.
    ``context`` holds the coordinates that all pairs share: b-values, and perhaps the patch's
    position. ``same_directions`` says that the outputs are the inputs.
    """

    angles: Tensor
    shares: Tensor
    context: Tensor
    same_directions: bool

    @classmethod
    def of(
        cls, outputs: Tensor, inputs: Tensor, context: Tensor, neighbours: int, reach: float
    ) -> "Pairs":
        """Pair each output direction (M, 3) with its ``neighbours`` nearest inputs (N, 3).

        They must lie within ``reach`` radians, and signs do not matter. ``context`` holds the
        coordinates that all pairs share, such as scaled b-values.
        """
        with torch.autocast(inputs.device.type, enabled=False):
            cosines = (outputs @ inputs.T).abs()
            sines = torch.linalg.cross(outputs[:, None], inputs[None]).norm(dim=-1)
        angles = torch.atan2(sines, cosines)
        furthest = angles.kthvalue(min(neighbours, len(inputs)), dim=1, keepdim=True).values
        # Ties are all kept, so that their order cannot matter.
        near = (angles <= furthest.clamp(max=reach) + 1e-4).float()
        return cls(
            angles, near / near.sum(1, keepdim=True).clamp(min=1), context, outputs is inputs
        )


@dataclass(frozen=True, eq=False)
class Kernel:
    """The weights of one parametric continuous convolution, for one set of gradient directions.

    For each of C channels, ``angular`` (C, M, N) leads from N input to M output directions.
    ``taps`` (C, 3, 3) are three weights along each spatial axis, or None for a pointwise layer.
    """

    angular: Tensor
    taps: Tensor | None


class PCConv(nn.Module):
    """A factorised parametric continuous convolution (Lyon 2023, Eq. 2 and section 3.4).

    Each input channel has a kernel over gradient directions and, if ``spatial``, one along each
    axis. A projection from ``channels[0]`` to ``channels[1]`` follows. The kernels come from one
    hypernetwork with two hidden ``widths``. It sees the offset, the angle and ``context`` further
    coordinates, each at ``frequencies`` Fourier frequencies.
    """

    def __init__(
        self,
        channels: tuple[int, int],
        spatial: bool,
        context: int,
        widths: tuple[int, int],
        frequencies: int,
    ) -> None:
        super().__init__()
        self.spatial, self.frequencies = spatial, frequencies
        self.hypernetwork = nn.Sequential(
            nn.Linear(2 * frequencies * (4 + context), widths[0]),
            nn.LeakyReLU(0.1),
            nn.Linear(*widths),
            nn.LeakyReLU(0.1),
            nn.Linear(widths[1], channels[0]),
        )
        self.projection = nn.Linear(*channels)

    def kernel(self, pairs: Pairs) -> Kernel:
        """The layer's convolution weights for these pairs of directions, from its hypernetwork.

        The hypernetwork's output is added to the identity: always for the spatial taps, and over
        directions if the inputs and outputs are the same.
        """
        rows, columns = pairs.shares.nonzero(as_tuple=True)
        # The coordinates are (u, v, w, d): first of the angular kernel, then of the nine taps.
        points = functional.pad(pairs.angles[rows, columns, None] / torch.pi, (3, 0))
        steps = points.new_tensor([-1, 0, 1])
        offsets = torch.eye(3, 4, device=steps.device)[:, None] * steps[:, None] / _VOXELS
        points = torch.cat([points, offsets.flatten(0, 1)])
        points = torch.cat([points, pairs.context.expand(len(points), -1)], dim=1)
        weights = self.hypernetwork(fourier_features(points, self.frequencies)).T.float()

        angular = weights.new_zeros((len(weights), *pairs.shares.shape))
        angular[:, rows, columns] = 4 * weights[:, :-9] * pairs.shares[rows, columns]
        own = torch.eye(len(pairs.shares), device=steps.device) if pairs.same_directions else 0
        taps = weights[:, -9:].reshape(-1, 3, 3) + (steps == 0)
        return Kernel(angular + own, taps if self.spatial else None)

    def forward(self, image: Tensor, kernel: Kernel) -> Tensor:
        """Convolve an image (input channels, N, X, Y, Z) into (output channels, M, X, Y, Z).

        ``kernel`` is this layer's, for N input and M output directions.
        """
        shape = image.shape[2:]
        image = kernel.angular @ image.flatten(2)
        if kernel.taps is not None:
            image = _along_axes(image.view(len(image), -1, *shape), kernel.taps)
        mixed = torch.addmm(
            self.projection.bias[:, None], self.projection.weight, image.flatten(1)
        )
        return mixed.view(len(mixed), -1, *shape)


def fourier_features(points: Tensor, frequencies: int) -> Tensor:
    """The Fourier features (P, 2·L·E) of P points with E coordinates (Lyon 2023, Eq. 4).

    They are sin(2ˡπx) and cos(2ˡπx) of each coordinate x, for l from 0 to L − 1, where L is
    ``frequencies``.
    """
    phases = points[..., None] * torch.pi * 2.0 ** torch.arange(frequencies, device=points.device)
    return torch.stack([phases.sin(), phases.cos()], dim=-1).flatten(1)


def _along_axes(image: Tensor, taps: Tensor) -> Tensor:
    """Filter an image (C, M, X, Y, Z) with three ``taps`` (C, axis, 3) along each spatial axis.

    They act as banded matrices, which a CPU does far faster than grouped convolutions. At a face,
    a voxel stands in for its missing neighbour.
    """
    channels, _, *shape = image.shape
    bands = []
    for length, own in zip(shape, taps.unbind(1), strict=True):
        index = torch.arange(length, device=taps.device)
        sources = (index + torch.arange(-1, 2, device=taps.device)[:, None]).clamp(0, length - 1)
        shifts = functional.one_hot(sources, length).flatten(1).to(taps.dtype)
        bands.append((own @ shifts).view(channels, length, length))
    # Each product moves the axis that it filters from the back to the front.
    for band in reversed(bands):
        image = band @ image.reshape(channels, -1, band.shape[1]).mT
    return image.view(channels, shape[0] * shape[1] * shape[2], -1).mT.contiguous()
