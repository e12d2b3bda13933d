"""A patch of channels (X, Y, Z, 7) as another sequence would show it."""

import numpy as np
from scipy import ndimage

from ...simulate.brain import WATER_DIFFUSIVITY
from ...simulate.low_field import FAT_DIFFUSIVITY, MUSCLE_DIFFUSIVITY
from ...simulate.relaxation import TissueContrast
from .channels import Levels

#: An attenuation −log(S/S0) beyond this, which leaves 1% of the signal, is lost in noise. Chosen
#: by hand.
_MAX_ATTENUATION = 4.5
#: The b0 of bone, as a share of the tissue's, which keeps its log finite. Chosen by hand.
_BONE = 0.08


def rescale_b_value(
    channels: np.ndarray, tissue: float, b_value: float, new_b_value: float, fluid_scale: float
) -> np.ndarray:
    """DiffSR channels (..., 7) as at ``new_b_value``, with fluid ``fluid_scale`` times as bright.

    ``tissue`` is the tissue's mean −log(S/S0) at ``b_value``. A voxel's excess well above that is
    put down to a share of free water. The b-values are in s/mm².
    """
    scale = new_b_value / b_value
    mean = channels[..., 1]
    share, solid_mean, water = _split(mean, tissue, b_value)
    solid = np.exp(-solid_mean)
    fluid = fluid_scale * (1 - share)
    new_solid = share * np.exp(-scale * solid_mean)
    weighted = new_solid + fluid * water**scale
    visible = (new_solid / weighted) * (1 + (1 - share) * water / (share * solid))
    result = channels * (scale * visible.clip(max=1))[..., None]
    result[..., 0] = channels[..., 0] + np.log(share + fluid)
    result[..., 1] = np.minimum(np.log((share + fluid) / weighted), _MAX_ATTENUATION)
    return result


def tissue_log_b0(
    patch: np.ndarray, tissue: float, b_value: float, contrast: TissueContrast, white_fa: float
) -> np.ndarray:
    """The log b0 (X, Y, Z), relative to white matter's, that a patch would have in ``contrast``.

    The tissues come from the DiffSR channels (X, Y, Z, 7). Fluid is told by a mean −log(S/S0) well
    above ``tissue``, the tissue's own at ``b_value`` s/mm². The rest is white matter where the
    local FA reaches ``white_fa``, and grey below 40% of that.
    """
    share = _split(patch[..., 1], tissue, b_value)[0]
    traceless = 7.5 * np.sum(patch[..., 2:] ** 2, axis=-1)
    fa = np.sqrt(1.5 * traceless / (traceless + 3 * patch[..., 1] ** 2 + 1e-6))
    grey = ((white_fa - ndimage.gaussian_filter(fa, 0.7)) / (0.6 * white_fa)).clip(0, 1)
    solid = 1 + (contrast.grey - 1) * grey
    return -np.log(share / solid + (1 - share) / contrast.fluid)


def with_scalp(
    patch: np.ndarray, layers: np.ndarray, levels: Levels, contrast: TissueContrast, b_value: float
) -> np.ndarray:
    """A patch of DiffSR channels (X, Y, Z, 7) with bone, fat and muscle added around the brain.

    ``layers`` (X, Y, Z, 3) are each voxel's shares of brain, fat and muscle. ``levels`` are those
    of the brain's tissue, and ``b_value`` is in s/mm².
    """
    brain = layers[..., 0]
    scalp = layers[..., 1:] * np.array([contrast.fat, contrast.muscle], np.float32)
    own_b0, bone = brain * np.exp(patch[..., 0] - levels.log_b0), _BONE * (1 - brain)
    own_weighted = own_b0 * np.exp(-patch[..., 1])
    decay = np.exp(-b_value * np.array([FAT_DIFFUSIVITY, MUSCLE_DIFFUSIVITY]), dtype=np.float32)
    b0 = own_b0 + scalp.sum(axis=-1) + bone
    weighted = own_weighted + scalp @ decay + bone * float(np.exp(-levels.attenuation))
    result = patch * (own_weighted / weighted)[..., None]
    result[..., 0], result[..., 1] = np.log(b0) + levels.log_b0, np.log(b0 / weighted)
    return result


def _split(
    mean: np.ndarray, tissue: float, b_value: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Split each voxel's ``mean`` −log(S/S0), at ``b_value`` s/mm², into tissue and free water.

    ``tissue`` is the typical tissue's −log(S/S0). Returns the tissue's share of the b0 signal and
    its own −log(S/S0), both in the shape of ``mean``, and water's S/S0.
    """
    solid_mean = mean.clip(0, 1.2 * tissue)
    water = float(np.exp(-max(b_value * WATER_DIFFUSIVITY, 2 * tissue)))
    return (
        ((np.exp(-mean) - water) / (np.exp(-solid_mean) - water)).clip(1e-3, 1),
        solid_mean,
        water,
    )
