"""Gradient descent on one PyTorch tensor.

The first use of ``torch.optim`` imports PyTorch's compiler, which takes longer than these fits.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize

from .cosines import Cosines
from .splines import with_gradient

Cost = Callable[[torch.Tensor], torch.Tensor]
#: Adam's 1 − β₁ and 1 − β₂. Chosen by hand: these fits take only tens of steps.
_MEAN_RATE, _POWER_RATE = 0.2, 0.05


def as_tensor(array: np.ndarray) -> torch.Tensor:
    """A contiguous float32 copy of an array."""
    return torch.from_numpy(np.array(array, np.float32, order="C"))


def adam(cost: Cost, start: torch.Tensor, steps: int, step_size: float) -> torch.Tensor:
    """Minimise a cost by Adam (Kingma 2015), with a step size that falls linearly to zero."""
    point = start
    mean = torch.zeros_like(start)
    power = torch.zeros_like(start)
    for step in range(1, steps + 1):
        gradient = _value_and_gradient(cost, point)[1]
        mean, power = mean.lerp(gradient, _MEAN_RATE), power.lerp(gradient**2, _POWER_RATE)
        rms = (power / (1 - (1 - _POWER_RATE) ** step)).sqrt()
        direction = mean / (1 - (1 - _MEAN_RATE) ** step) / (rms + 1e-8)
        point = point - step_size * (1 - (step - 1) / steps) * direction
    return point


def lbfgs(cost: Cost, start: torch.Tensor, iterations: int) -> torch.Tensor:
    """Minimise a cost from ``start``, by SciPy's L-BFGS on PyTorch's gradients."""

    def shaped(flat: np.ndarray) -> torch.Tensor:
        return torch.tensor(flat, dtype=start.dtype).reshape(start.shape)

    def evaluate(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _value_and_gradient(cost, shaped(flat))
        return value, gradient.double().numpy().ravel()

    options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-7, "gtol": 0}
    flat = start.double().numpy().ravel()
    return shaped(minimize(evaluate, flat, jac=True, method="L-BFGS-B", options=options).x)


def cosine_fields(cosines: Cosines, coefficients: torch.Tensor) -> torch.Tensor:
    """F smooth images, flattened to (F, X·Y·Z), from their cosine coefficients (F, K).

    PyTorch can differentiate them in the coefficients.
    """
    x, y, z = (torch.tensor(factor, dtype=coefficients.dtype) for factor in cosines.factors)
    planes = y @ coefficients.reshape(-1, *cosines.counts) @ z.T
    return (x @ planes.flatten(2)).flatten(1)


class Sampler:
    """A trilinear sampler of an image (X, Y, Z, C), which PyTorch can differentiate in position.

    It fades to zero within a voxel beyond its faces, as with PyTorch's ``grid_sample``, which
    takes several times as long. ``affine`` (4, 4) leads from its voxels to world mm.
    """

    def __init__(self, image: np.ndarray, affine: np.ndarray) -> None:
        self._padded = np.pad(image, [(1, 1)] * 3 + [(0, 0)]).astype(np.float32, order="C")
        to_voxels = np.linalg.inv(affine)
        self._per_mm = as_tensor(to_voxels[:3, :3].T)
        self._origin = as_tensor(to_voxels[:3, 3] + 1)

    def __call__(self, points: torch.Tensor) -> torch.Tensor:
        """The image's trilinear values (C, ...) at points (..., 3) in world mm."""
        voxels = torch.addmm(self._origin, points.reshape(-1, 3), self._per_mm)
        return _Sampling.apply(voxels, self._padded).reshape(-1, *points.shape[:-1])


class _Sampling(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, voxels: torch.Tensor, image: np.ndarray) -> torch.Tensor:
        values, context.chain = with_gradient(image, voxels.detach().numpy())
        return torch.from_numpy(values)

    @staticmethod
    def backward(context: Any, *upstream: torch.Tensor) -> tuple[torch.Tensor, None]:
        return torch.from_numpy(context.chain(upstream[0].numpy())), None


def _value_and_gradient(cost: Cost, point: torch.Tensor) -> tuple[float, torch.Tensor]:
    point = point.detach().requires_grad_()
    value = cost(point)
    return value.item(), torch.autograd.grad(value, point)[0]
