"""DiffSR's losses: the four of section 2.6, one each for MD and FA, and one for mirror images."""

from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...dwi.spheres import hemisphere
from ...learning.loop import Batch
from .channels import design
from .configurations import LossWeights
from .network import MIRRORS, DiffSR, attenuation, mirrored, separable

#: Below this FA a voxel has no direction worth learning. Chosen by hand.
_DIRECTED_FA = 0.25
#: The inverse temperature of the soft argmax that gives a principal direction, and the axes that
#: it is taken over. Chosen by hand.
_SHARPNESS, _AXES = 4.0, 48
#: The FA loss weights a voxel by its true FA, along straight lines through these pairs of FA and
#: weight. They were chosen on ``benchmarks.superres``.
_FA_EMPHASIS = ((0.0, 2.0), (0.1, 1.4), (0.2, 1.1), (1.0, 7.0))
#: The MD loss weights no voxel more than one with this share of the tissue's MD. Chosen by hand.
_LOWEST_MD = 0.5


def losses(network: DiffSR, batch: Batch, weights: LossWeights) -> dict[str, Tensor]:
    """DiffSR's weighted scalar losses, by name, for a batch of training examples.

    They compare the output with the truth in its ``isotropic`` and ``anisotropic`` channels,
    principal direction (``angular``), ``md`` and ``fa``, and after the scan's blur
    (``consistency``). ``mirror`` compares it with the output for a mirrored input.
    """
    fine = network.upsampled(batch["coarse"], batch["conditions"])
    scored = batch["scored"].flatten().nonzero()[:, 0]
    found = network.refined(fine.flatten(0, 3).index_select(0, scored))
    true = batch["fine"].flatten(0, 3).index_select(0, scored)
    twin = _through_mirror(network, batch) if weights.mirror else fine
    with torch.autocast(fine.device.type, enabled=False):
        true_fa = fractional_anisotropy(true)
        directed = true_fa > _DIRECTED_FA
        angles = squared_sines(found[directed, 2:], true[directed, 2:])
        # Plain means would be ruled by the commonest voxels: FA would flatten in the tracts,
        # fluid's MD would leak into tissue, and infarcts would fade.
        emphasis = true_fa.new_tensor(np.interp(true_fa.cpu(), *np.transpose(_FA_EMPHASIS)))
        md = true[:, 1].clamp(min=_LOWEST_MD)
        md_emphasis = (0.5 + 2 * true_fa) / (md * md.clamp(max=1))
        terms = {
            "isotropic": (found[:, :2] - true[:, :2]).square(),
            "anisotropic": (found[:, 2:] - true[:, 2:]).abs(),
            "angular": 2 * true_fa[directed] * angles,
            "consistency": inconsistency(fine, batch),
            "md": (found[:, 1] - true[:, 1]).abs() * md_emphasis,
            "fa": (fractional_anisotropy(found) - true_fa).abs() * emphasis,
            "mirror": (fine - twin).flatten(0, 3).index_select(0, scored).abs(),
        }
        return {
            name: getattr(weights, name) * errors.sum() / max(errors.numel(), 1)
            for name, errors in terms.items()
        }


@torch.no_grad()
def _through_mirror(network: DiffSR, batch: Batch) -> Tensor:
    """DiffSR's channels (B, 2X, 2Y, 2Z, 7) for a mirror image of the batch, mirrored back.

    They are taken before the last graph block, and without gradients.
    """
    axes = MIRRORS[1 + int(batch["scored"].sum()) % 3]
    return mirrored(network.upsampled(mirrored(batch["coarse"], axes), batch["conditions"]), axes)


def fractional_anisotropy(channels: Tensor) -> Tensor:
    """The FA (...) of the diffusion tensor that DiffSR channels (..., 7) describe.

    Channel 1 is proportional to MD. The traceless part has 15/2 of the squared norm of channels 2
    to 6, the order-2 harmonics.
    """
    traceless = 7.5 * channels[..., 2:].square().sum(dim=-1) + 1e-6
    return (1.5 * traceless / (traceless + 3 * channels[..., 1].square())).sqrt().clamp(max=1)


def squared_sines(first: Tensor, second: Tensor) -> Tensor:
    """The sin² (V,) of the angle between the principal directions of two order-2 harmonics (V, 5).

    Each direction is a soft argmax, held as its own order-2 harmonics, in which its sign cancels.
    The cosine between two of those is 1 − 1.5·sin².
    """
    harmonics = _harmonics().to(first.device)

    def direction(anisotropy: Tensor) -> Tensor:
        shape = functional.normalize(anisotropy, dim=-1, eps=1e-2)
        shares = torch.softmax(_SHARPNESS * shape @ harmonics.T, dim=-1)
        return functional.normalize(shares @ harmonics, dim=-1, eps=1e-2)

    return (1 - (direction(first) * direction(second)).sum(dim=-1)) / 1.5


def inconsistency(fine: Tensor, batch: Batch) -> Tensor:
    """The absolute error (V, 7) of DiffSR's output in V coarse brain voxels, blurred as scanned.

    ``fine`` (B, 2X, 2Y, 2Z, 7) holds relative channels, which are compared with the batch's truth.
    Blur acts on the signal, so the columns are b0, the weighted signal, and its five order-2
    harmonics.
    """
    level = attenuation(batch["conditions"])

    def signal(channels: Tensor) -> Tensor:
        log_b0, mean, anisotropy = channels.split([1, 1, 5], dim=-1)
        weighted = (log_b0 - level * (mean - 1)).clamp(max=2).exp()
        return torch.cat([log_b0.clamp(max=2).exp(), weighted, weighted * anisotropy], -1)

    difference = separable(signal(fine) - signal(batch["fine"]), batch["blur"].unbind(1))
    return difference[batch["brain"][:, ::2, ::2, ::2]].abs()


@cache
def _harmonics() -> Tensor:
    return torch.from_numpy(design(hemisphere(_AXES))[:, 1:].copy())
