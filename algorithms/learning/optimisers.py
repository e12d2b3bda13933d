"""How the weights are updated: by Adam, by Muon, and as a running mean."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from .schedule import Schedule

#: A matrix with a shorter side than this gains nothing from being orthogonalised. Chosen by hand.
_NARROWEST = 16
#: The RMS of an update over the learning rate, by which Muon matches AdamW. It is that of
#: ``match_rms_adamw`` in ``torch.optim.Muon``.
_ADAM_RMS = 0.2
#: The steps and coefficients of the Newton-Schulz iteration: the defaults of ``torch.optim.Muon``.
_NEWTON_SCHULZ_STEPS, _QUINTIC = 5, (3.4445, -4.775, 2.0315)


class Muon(torch.optim.Optimizer):
    """The Muon optimiser: Nesterov momentum with singular values near 1, at Adam's step size.

    PyTorch's own Muon takes only 2D parameters, and so no convolutions.
    """

    def __init__(self, parameters: Iterable[Tensor], momentum: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": 0.0, "momentum": momentum, "decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Update each parameter that has a gradient, as a matrix (outputs, all other axes)."""
        for group in self.param_groups:
            for parameter in (p for p in group["params"] if p.grad is not None):
                state = self.state[parameter]
                mean = state.setdefault("mean", torch.zeros_like(parameter))
                mean.lerp_(parameter.grad, 1 - group["momentum"])
                update = orthogonalised(parameter.grad.lerp(mean, group["momentum"]).flatten(1))
                size = _ADAM_RMS * max(update.shape) ** 0.5 * group["lr"]
                parameter.mul_(1 - group["lr"] * group["decay"])
                parameter.sub_(update.reshape(parameter.shape), alpha=size)


def orthogonalised(matrix: Tensor) -> Tensor:
    """A matrix USVᵀ orthogonalised to roughly UVᵀ, by five quintic Newton-Schulz steps."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    # Each step multiplies from the left, so it can be done on the small Gram matrix alone.
    gram = (matrix @ matrix.T).double()
    product = identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    a, b, c = _QUINTIC
    for _ in range(_NEWTON_SCHULZ_STEPS):
        factor = a * identity + b * gram + c * gram @ gram
        gram, product = factor @ gram @ factor, factor @ product
    return product.to(matrix.dtype) @ matrix


def make_optimisers(network: nn.Module, schedule: Schedule) -> list[torch.optim.Optimizer]:
    """The optimisers of a network, which between them cover every trainable parameter once.

    Muon takes the wide matrices and convolutions if the schedule names it, and AdamW the rest.
    """

    def is_wide(parameter: Tensor) -> bool:
        shape = parameter.flatten(1).shape if parameter.ndim > 1 else (1,)
        return schedule.optimiser == "muon" and min(shape) >= _NARROWEST

    trainable = [parameter for parameter in network.parameters() if parameter.requires_grad]
    optimisers: list[torch.optim.Optimizer] = []
    if wide := [parameter for parameter in trainable if is_wide(parameter)]:
        optimisers.append(Muon(wide, schedule.betas[0], schedule.weight_decay))
    if rest := [parameter for parameter in trainable if not is_wide(parameter)]:
        decay = schedule.weight_decay
        optimisers.append(torch.optim.AdamW(rest, betas=schedule.betas, weight_decay=decay))
    return optimisers


def running_mean(network: nn.Module) -> AveragedModel:
    """A copy of the network that keeps a running mean of its weights, favouring late steps.

    Step t has a weight proportional to t(t + 1). That is the polynomial-decay averaging of Shamir
    and Zhang (2013), with η = 2, chosen by hand. The last fifth of the steps makes up about half
    of the mean, however long the run.
    """
    return AveragedModel(network, avg_fn=lambda mean, new, count: mean.lerp(new, 3 / (count + 3)))
