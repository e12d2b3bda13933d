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
    """SHD's convolution over neighbouring voxels and over the sphere (Elaldi 2024, Eq. 2).

    At voxel x it is the sum of α_k(‖x − y‖)·Tᵏ(L)·f(y) over the 3³ neighbours y and ``count``
    Chebyshev polynomials Tᵏ of the sphere's Laplacian L. The α are learned, and take ``inputs``
    features f to ``outputs``. The polynomials share their eigenvectors, so two products with those
    serve them all.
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
        """Convolve features (V, inputs, X, Y, Z) at V vertices into (V, outputs, X, Y, Z)."""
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
        """Mean-pool F features (V, F, X, Y, Z) at V vertices to (V/4, F, X/2, Y/2, Z/2)."""
        return functional.avg_pool3d(on_vertices(self.means, image), 2)

    def up(self, image: Tensor) -> Tensor:
        """Enlarge an image (V/4, F, X/2, Y/2, Z/2) to (V, F, X, Y, Z), by repeating each value."""
        return on_vertices(4 * self.means.T, functional.interpolate(image, scale_factor=2))


def on_vertices(matrix: Tensor, image: Tensor) -> Tensor:
    """Multiply an image (V, ...) along its V sphere vertices by a matrix (W, V), for (W, ...)."""
    return (matrix @ image.flatten(1)).view(-1, *image.shape[1:])


def keep_constant(module: nn.Module, **arrays: np.ndarray) -> None:
    """Give a module float32 arrays that follow it to its device, but are not saved."""
    for name, array in arrays.items():
        module.register_buffer(name, torch.from_numpy(array.astype("f4")), persistent=False)


class _SumByDistance(torch.autograd.Function):
    """A 3³ spatial convolution's sum, from terms (V, 4, F, X, Y, Z) to (V, F, X, Y, Z).

    Term d is summed over the neighbours that are offset along d axes, for d from 0 to 3. Horner's
    scheme needs six sums of two neighbours, in place of 27 products. The terms are overwritten.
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
    """Add to ``total``, in place, each voxel's two neighbours in ``image`` along ``axis``.

    At a face, a voxel stands in for its missing neighbour.
    """
    last = image.shape[axis] - 1
    for target, source, length in (1, 0, last), (0, 1, last), (0, 0, 1), (last, last, 1):
        total.narrow(axis, target, length).add_(image.narrow(axis, source, length))
