"""The E(3)×SO(3)-equivariant convolution, on images (vertices, features, X, Y, Z)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .graph import Sphere

#: How many of a voxel's 3³ neighbours lie at the distances 0, 1, √2 and √3.
_NEIGHBOURS = (1, 6, 12, 8)
#: Each step adds to one term the next term's neighbours along an axis.
_HORNER = ((0, 2), (1, 2), (2, 2), (0, 3), (1, 3), (0, 4))
#: The Laplacian's modes that are filtered together, which bounds the memory. Chosen by hand.
_MODES = 24


class SpatioSphericalConvolution(nn.Module):
    """SHD's convolution over neighbouring voxels and over the sphere (Eq. 2).

    It is the sum over neighbours y and degrees k of α_k(‖x − y‖)·Tᵏ(L)·f(y). The dense polynomials
    share their eigenvectors, so two products with those serve them all.
    """

    modes: Tensor
    polynomials: Tensor

    def __init__(self, sphere: Sphere, inputs: int, outputs: int, count: int) -> None:
        super().__init__()
        modes, polynomials = sphere.chebyshev(count)
        per_distance = polynomials[:, None] / np.array(_NEIGHBOURS)[:, None]
        keep_constant(self, modes=modes, polynomials=per_distance)
        self.weight = nn.Parameter(torch.randn(len(_NEIGHBOURS) * outputs, inputs * count))
        self.weight.data /= (2 * inputs * count) ** 0.5
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, image: Tensor) -> Tensor:
        """Convolve an image (V, inputs, X, Y, Z), which gives (V, outputs, X, Y, Z)."""
        _, inputs, *shape = image.shape
        weight = self.weight.view(len(_NEIGHBOURS), len(self.bias), inputs, -1)
        filters = torch.einsum("vdk,doik->vdoi", self.polynomials, weight).flatten(1, 2)
        parts = filters.split(_MODES), on_vertices(self.modes.T, image).flatten(2).split(_MODES)
        summed = torch.cat(
            [
                _SumByDistance.apply((own @ modes).view(len(own), len(_NEIGHBOURS), -1, *shape))
                for own, modes in zip(*parts, strict=True)
            ]
        )
        return on_vertices(self.modes, summed).add_(self.bias[:, None, None, None])


class Pooling(nn.Module):
    """Mean pooling over 2³ voxels and four HEALPix pixels, and the unpooling that goes back."""

    means: Tensor

    def __init__(self, sphere: Sphere) -> None:
        super().__init__()
        keep_constant(self, means=sphere.pooling)

    def down(self, image: Tensor) -> Tensor:
        """Average an image (V, F, X, Y, Z) down to (V/4, F, X/2, Y/2, Z/2)."""
        return functional.avg_pool3d(on_vertices(self.means, image), 2)

    def up(self, image: Tensor) -> Tensor:
        """Enlarge an image (V/4, F, X/2, Y/2, Z/2) to (V, F, X, Y, Z), by repeating each value."""
        return on_vertices(4 * self.means.T, functional.interpolate(image, scale_factor=2))


def on_vertices(matrix: Tensor, image: Tensor) -> Tensor:
    """Apply a matrix (W, V) to an image (V, ...), which gives (W, ...)."""
    return (matrix @ image.flatten(1)).view(-1, *image.shape[1:])


def keep_constant(module: nn.Module, **arrays: np.ndarray) -> None:
    """Give a module float32 arrays that follow it to its device, but are not saved."""
    for name, array in arrays.items():
        module.register_buffer(name, torch.from_numpy(array.astype("f4")), persistent=False)


class _SumByDistance(torch.autograd.Function):
    """From terms (V, 4, F, X, Y, Z), the sum of term d over the neighbours that are d axes away.

    Horner's scheme needs six sums of two neighbours, where a 3³ convolution has 27 products.
    The terms are overwritten.
    """

    @staticmethod
    def forward(context: Any, terms: Tensor) -> Tensor:
        for distance, axis in _HORNER:
            _add_neighbours(terms[:, distance], terms[:, distance + 1], axis)
        return terms[:, 0].clone()

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> Tensor:
        slopes = upstream[0].new_zeros(
            (len(upstream[0]), len(_NEIGHBOURS), *upstream[0].shape[1:])
        )
        slopes[:, 0] = upstream[0]
        for distance, axis in reversed(_HORNER):
            _add_neighbours(slopes[:, distance + 1], slopes[:, distance], axis)
        return slopes


def _add_neighbours(total: Tensor, image: Tensor, axis: int) -> None:
    """Add both neighbours along an axis. At a face, a voxel stands in for the missing one."""
    last = image.shape[axis] - 1
    for target, source, length in (1, 0, last), (0, 1, last), (0, 0, 1), (last, last, 1):
        total.narrow(axis, target, length).add_(image.narrow(axis, source, length))
