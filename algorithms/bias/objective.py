"""The Beta-DSW cost's Beta, Watson and grey-matter terms, made robust and adapted to the scan."""

from typing import Any

import numpy as np
import torch
from scipy.special import dawsn

from ..numerics.descent import as_tensor, lbfgs
from ..registration.atlas import GREY
from .eigen import fa_and_alignment
from .local_priors import LocalPriors

# These values were chosen by hand (docs/methods/bias.md).
#: The share of each prior that is given to a wide density, so that no voxel can pull hard.
_OUTLIERS = 0.05
#: λ_GM. More than this removes true anisotropy where noise is strong.
_GREY_PENALTY = 5.0
#: L-BFGS iterations for the prior scales.
_ADAPTATION_STEPS = 12


class TensorCost:
    """The Beta-DSW cost of tensors D (6, V): −log p(D) summed over voxels, plus λ_GM·Σ p(GM)·FA².

    ``classes`` (V, 3) are the tissue probabilities, and ``noise`` (V,) is roughly the FA that
    noise alone gives. The atlas knows neither this scan's noise nor its patient, so five prior
    scales are first fitted to the tensors ``start``, by maximum likelihood.
    """

    def __init__(
        self, priors: LocalPriors, classes: np.ndarray, noise: np.ndarray, start: torch.Tensor
    ) -> None:
        self._axes, self._classes = as_tensor(priors.direction.T), as_tensor(classes.T)
        self._mean, self._size = as_tensor(priors.mean.T), as_tensor(priors.size.T)
        self._concentration, self._noise = as_tensor(priors.concentration), as_tensor(noise)
        observed = fa_and_alignment(start, self._axes)

        def misfit(log_scales: torch.Tensor) -> torch.Tensor:
            self._adapt(log_scales)
            return self._negative_log_likelihood(*observed).mean()

        self._adapt(lbfgs(misfit, torch.zeros(5), _ADAPTATION_STEPS))

    def __call__(self, tensors: torch.Tensor) -> torch.Tensor:
        fa, alignment = fa_and_alignment(tensors, self._axes)
        soft = torch.hypot(fa, self._floor).clamp(max=0.99)
        # FA is a radius in the five dimensions of anisotropy, so p(D) = p(FA)·p(v₁) / FA⁴.
        # Without that factor the Beta term invents a bias field to keep FA away from zero.
        cost = self._negative_log_likelihood(soft, alignment) + 4 * soft.log()
        return (cost + _GREY_PENALTY * self._classes[GREY] * fa**2).sum()

    def _adapt(self, log_scales: torch.Tensor) -> None:
        """Set the Beta and Watson priors' parameters from the logs (5,) of five scale factors.

        The factors multiply the mean FA, the FA's noise floor, the Beta's α + β, the Watson κ, and
        the dispersion that noise adds. Each log is softly held within ±4.
        """
        scales = (4 * (log_scales / 4).tanh()).exp()
        mean_scale, floor_scale, size_scale, kappa_scale, dispersion_scale = scales
        self._floor = floor_scale * self._noise
        mean = torch.hypot(mean_scale * self._mean, self._floor).clamp(max=0.8)
        size = size_scale * self._size
        self._alpha, self._beta = mean * size, (1 - mean) * size
        self._log_normaliser = self._alpha.lgamma() + self._beta.lgamma() - size.lgamma()
        kappa = kappa_scale * self._concentration
        self._kappa = kappa / (1 + dispersion_scale * kappa * self._noise**2)

    def _negative_log_likelihood(self, fa: torch.Tensor, alignment: torch.Tensor) -> torch.Tensor:
        log_beta = (self._alpha - 1) * fa.log() + (self._beta - 1) * (-fa).log1p()
        beta = (self._classes * (log_beta - self._log_normaliser).exp()).sum(dim=0)
        kappa = self._kappa * fa
        watson = (kappa * alignment - _LogWatsonNormaliser.apply(kappa)).exp()
        wide = 20 * fa**3 * (1 - fa)
        return -(beta.lerp(wide, _OUTLIERS) * ((1 - _OUTLIERS) * watson + _OUTLIERS)).log()


class _LogWatsonNormaliser(torch.autograd.Function):
    """The log of the Watson density's normaliser ₁F₁(½; 3/2; κ), differentiable in κ.

    It is computed from Dawson's integral. Its slope is the mean squared cosine to the mean axis.
    """

    @staticmethod
    def forward(context: Any, concentration: torch.Tensor) -> torch.Tensor:
        kappa = concentration.double().numpy().clip(1e-6)
        ratio = dawsn(np.sqrt(kappa)) / np.sqrt(kappa)
        context.slope = as_tensor((1 / ratio - 1) / (2 * kappa))
        return as_tensor(kappa + np.log(ratio))

    @staticmethod
    def backward(context: Any, *upstream: torch.Tensor) -> torch.Tensor:
        return upstream[0] * context.slope
