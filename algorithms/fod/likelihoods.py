"""The noise models of Richardson-Lucy deconvolution (Canales-Rodríguez 2015).

Each gives the residual whose back-projection is the likelihood's gradient, and the next estimate
of each voxel's noise variance. Signals and predictions are (V, N); variances are (V, 1).
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from . import fused

#: dRL slows fractions below a threshold. The paper's 0.06 is for one of an axis's two ends.
DAMPING_THRESHOLD = 2 * 0.06


def bessel_ratio(order: float, x: Tensor) -> Tensor:
    """I_n(x) / I_(n−1)(x) by four terms of Perron's continued fraction (Eq. C-1)."""
    # Halving the inner levels saves forming 2x.
    tail = x + (order + 1.5)
    tail = (x + (order + 1.0)).addcdiv_(x, tail, value=-(order + 2.5) / 2)
    tail = (x + (order + 0.5)).addcdiv_(x, tail, value=-(order + 1.5) / 2)
    return x / (x + 2 * order).addcdiv_(x, tail, value=-(order + 0.5))


@dataclass(frozen=True)
class NoncentralChi:
    """RUMBA-SD's likelihood (Eqs. 8 and 9). One coil makes it Rician."""

    coils: float = 1.0

    def compare(
        self, signal: Tensor, predicted: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The residual S·I_n(z)/I_(n−1)(z) − P (V, N), and the next variance σ² (V, 1).

        S is the signal, P its prediction, n the number of coils, and z = S·P/σ².
        """
        if fused.serves(signal):
            arrays = (each.contiguous().numpy() for each in (signal, predicted, variance))
            results = fused.compare_noncentral_chi(*arrays, np.float32(self.coils))
            return torch.from_numpy(results[0]), torch.from_numpy(results[1])
        ratio = bessel_ratio(self.coils, (signal * predicted).div_(variance))
        unbiased = ratio.mul_(signal)
        residual = unbiased - predicted
        # S² + P² − 2·P·U, where U is the unbiased signal and U − P the residual.
        power = (signal * signal).addcmul_(predicted, unbiased.add_(residual), value=-1)
        return residual, power.mean(dim=1, keepdim=True) / (2 * self.coils)

    def damp(self, change: Tensor, fractions: Tensor, signal: Tensor) -> Tensor:
        """The step ``change`` (V, M) as it is: RUMBA-SD has no damping."""
        return change


@dataclass(frozen=True)
class DampedGaussian:
    """The likelihood of damped Richardson-Lucy (Eq. D-2, with ν = 8)."""

    def compare(
        self, signal: Tensor, predicted: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The signal less its prediction (V, N), and the mean square of that (V, 1)."""
        residual = signal - predicted
        return residual, residual.square().mean(dim=1, keepdim=True)

    def damp(self, change: Tensor, fractions: Tensor, signal: Tensor) -> Tensor:
        """Scale a step (V, M) by 1 − μ/(1 + (f/η)⁸). μ is near 1 if the signal is isotropic."""
        isotropy = (1 - 4 * signal.std(dim=1, keepdim=True)).clamp_(min=0)
        # The floor keeps the eighth power clear of denormal numbers, which are slow.
        relative = torch.clamp(fractions / DAMPING_THRESHOLD, min=0.01)
        return change.addcdiv_(
            change * isotropy, relative.square_().square_().square_().add_(1), value=-1
        )


Likelihood = NoncentralChi | DampedGaussian
