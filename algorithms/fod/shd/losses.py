"""Reconvolution with the responses, and the four losses of Eq. 4."""

from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...dwi import harmonics
from ...learning.loop import Batch
from .configurations import LossWeights
from .graph import Sphere
from .network import SHD

#: The order of the harmonics that are written. The compact network's 96 vertices determine no
#: more.
ORDER = 8
#: The σ of the sparsity penalty 2·log(1 + x²/2σ), from the authors' code.
_CAUCHY_SCALE = 1e-5
#: Total variation does not scale an FOD of a smaller norm up to 1. Chosen by hand.
_MIN_NORM = 0.02


def losses(network: SHD, example: Batch, weights: LossWeights) -> dict[str, Tensor]:
    """SHD's weighted scalar losses for one training example, by name (Elaldi 2024, Eq. 4).

    They are the squared ``reconstruction`` error of the scored volumes, the FODs' ``negativity``
    and ``sparsity`` penalties, and their spatial ``variation`` unless its weight is 0.
    """
    image = network(example["channels"])
    inside = example["signal"].any(dim=-1)
    with torch.autocast(image.device.type, enabled=False):
        fractions = image[inside]
        residual = example["signal"][inside] - fractions @ example["fibres"]
        residual = (
            residual - isotropic_fractions(residual, example["isotropic"]) @ example["isotropic"]
        )
        ringing = fractions @ _through_harmonics(network.sphere).to(image.device)
        amplitudes = fractions * (fractions.shape[1] / (4 * np.pi))
        terms = {
            "reconstruction": residual[:, example["scored"]].square(),
            "negativity": weights.negativity * ringing.clamp(max=0).square(),
            "sparsity": weights.sparsity * 2 * (amplitudes.square() / (2 * _CAUCHY_SCALE)).log1p(),
        }
        if weights.variation:
            terms["variation"] = weights.variation * variation(image, inside)
        return {name: term.sum() / max(term.numel(), 1) for name, term in terms.items()}


def isotropic_fractions(signal: Tensor, responses: Tensor) -> Tensor:
    """The non-negative grey-matter and CSF shares (..., 2) that best fit signals (..., N).

    The fit is by least squares, and ``responses`` (2, N) are the two tissues' S/S0.
    """
    gram, projection = responses @ responses.T, signal @ responses.T
    free = projection @ torch.linalg.inv(gram + 1e-5 * gram * torch.eye(2, device=gram.device))
    alone = (projection / gram.diagonal()).clamp(min=0)
    explained = alone * projection
    better = torch.stack(
        [explained[..., 0] >= explained[..., 1], explained[..., 0] < explained[..., 1]], dim=-1
    )
    return torch.where((free >= 0).all(dim=-1, keepdim=True), free, alone * better)


def variation(image: Tensor, inside: Tensor) -> Tensor:
    """The mean squared difference (pairs,) between the FODs of each pair of adjacent voxels.

    ``image`` (X, Y, Z, V) holds the FODs at V vertices, which are first scaled to unit norm. Both
    voxels of a pair lie in the mask ``inside`` (X, Y, Z).
    """
    shapes = functional.normalize(image, dim=-1, eps=_MIN_NORM)
    squares = []
    for axis in range(3):
        length = inside.shape[axis] - 1
        both = inside.narrow(axis, 0, length) & inside.narrow(axis, 1, length)
        squares.append(shapes.diff(dim=axis).square().mean(dim=-1)[both])
    return torch.cat(squares)


@cache
def _through_harmonics(sphere: Sphere) -> Tensor:
    """The matrix (V, V) from fibre fractions at the vertices to the order-8 FOD's amplitudes.

    The harmonics are not tapered, so the amplitudes may ring below zero, which training penalises.
    """
    basis = harmonics.basis(sphere.vertices, ORDER)
    return torch.from_numpy(basis @ basis.T).float()
