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
    """The ratio I_n(x) / I_(n−1)(x) of modified Bessel functions, elementwise, for n = ``order``.

    It takes four terms of Perron's continued fraction (Canales-Rodríguez 2015, Eq. C-1).
    """
    # Halving the inner levels saves forming 2x.
    tail = x + (order + 1.5)
    tail = (x + (order + 1.0)).addcdiv_(x, tail, value=-(order + 2.5) / 2)
    tail = (x + (order + 0.5)).addcdiv_(x, tail, value=-(order + 1.5) / 2)
    return x / (x + 2 * order).addcdiv_(x, tail, value=-(order + 0.5))


@dataclass(frozen=True)
class NoncentralChi:
    """RUMBA-SD's noise model: the non-central chi likelihood of a magnitude signal.

    ``coils`` is the effective number of receiver coils, and 1 makes it Rician (Canales-Rodríguez
    2015, Eqs. 8 and 9).
    """

    coils: float = 1.0

    def compare(
        self, signal: Tensor, predicted: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The residual (V, N) without its noise bias, and each voxel's next variance σ² (V, 1).

        The residual is S·I_n(z)/I_(n−1)(z) − P. S is the signal (V, N), P its prediction, I the
        modified Bessel function, n the number of coils, and z = S·P/σ².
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
        """Return the Richardson-Lucy update ``change`` (V, M) as it is: RUMBA-SD is undamped."""
        return change


@dataclass(frozen=True)
class DampedGaussian:
    """The noise model of damped Richardson-Lucy: Gaussian, with slower steps for small fractions.

    It follows Canales-Rodríguez 2015, Eq. D-2, with ν = 8.
    """

    def compare(
        self, signal: Tensor, predicted: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The residual ``signal`` − ``predicted`` (V, N), and each voxel's mean square (V, 1).

        That mean square is the next estimate of the noise variance. ``variance`` is unused.
        """
        residual = signal - predicted
        return residual, residual.square().mean(dim=1, keepdim=True)

    def damp(self, change: Tensor, fractions: Tensor, signal: Tensor) -> Tensor:
        """Damp the Richardson-Lucy update ``change`` (V, M) in place, where fractions are small.

        The factor is 1 − μ/(1 + (f/η)⁸), for the ``fractions`` f and η = `DAMPING_THRESHOLD`.
        μ = max(1 − 4·SD, 0) is near 1 where a voxel's ``signal`` S/S0 (V, N) hardly varies.
        """
        isotropy = (1 - 4 * signal.std(dim=1, keepdim=True)).clamp_(min=0)
        # The floor keeps the eighth power clear of denormal numbers, which are slow.
        relative = torch.clamp(fractions / DAMPING_THRESHOLD, min=0.01)
        return change.addcdiv_(
            change * isotropy, relative.square_().square_().square_().add_(1), value=-1
        )


Likelihood = NoncentralChi | DampedGaussian
