"""Disease in a patch of channels (X, Y, Z, 7), which the network must not paint over.

Lengths are in voxels, and ``tissue`` is the attenuation of healthy tissue. The ranges of the
random draws were chosen by hand.
"""

import numpy as np
from scipy import ndimage

from ...dwi.spheres import hemisphere
from .augmentation import smooth_field
from .channels import design

#: The axes among which a tract's next step is chosen, and its most steps each way.
_AXES, _STEPS = 200, 20


def with_lesion(patch: np.ndarray, tissue: float, rng: np.random.Generator) -> np.ndarray:
    """A patch of DiffSR channels (X, Y, Z, 7) with a random lesion, shaped as a ragged ball.

    The lesion has another MD, less anisotropy and perhaps a brighter b0. ``tissue`` is healthy
    tissue's mean −log(S/S0), by which fluid is told apart and spared.
    """
    shape = patch.shape[:3]
    axes = (np.arange(n, dtype=np.float32) - rng.uniform(0.2, 0.8) * n for n in shape)
    x, y, z = np.meshgrid(*axes, indexing="ij", sparse=True)
    radius = rng.uniform(2, 8) * np.exp(0.15 * smooth_field(shape, 6, rng))
    extent = (0.5 + (radius - np.sqrt(x * x + y * y + z * z)) / rng.uniform(0.3, 1.5)).clip(0, 1)
    md = np.exp(rng.choice([-0.9, -0.9, 0.6]) * rng.uniform(0.2, 1))
    anisotropy = rng.uniform(0.15, 1)
    return _damaged(patch, extent, tissue, md, anisotropy, max(rng.uniform(-0.5, 0.5), 0))


def with_tract_lesion(patch: np.ndarray, tissue: float, rng: np.random.Generator) -> np.ndarray:
    """A patch of DiffSR channels (X, Y, Z, 7) with less anisotropy along one random streamline.

    The lesion is a tube of 1 to 3 voxels' radius. ``tissue`` is healthy tissue's mean −log(S/S0),
    by which fluid is told apart and spared.
    """
    strength = np.linalg.norm(patch[..., 2:], axis=-1) * np.exp(patch[..., 0] - patch[..., 1])
    start = rng.choice(np.argwhere(strength >= np.percentile(strength, 95)))
    off_course = np.ones(strength.shape, bool)
    off_course[*_course(patch, start).T] = False
    extent = (0.5 + rng.uniform(1, 3) - ndimage.distance_transform_edt(off_course)).clip(0, 1)
    return _damaged(patch, extent, tissue, rng.lognormal(0.03, 0.12), rng.uniform(0.1, 0.9), 0)


def _course(patch: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The voxel indices (P, 3) of a streamline through a patch of DiffSR channels (X, Y, Z, 7).

    It follows the principal diffusion direction both ways from the voxel ``start`` (3,).
    """
    axes = hemisphere(_AXES)
    harmonics = design(axes)[:, 1:]
    voxels = [start]
    for sign in (1, -1):
        point = start.astype(float)
        heading = sign * axes[np.argmax(harmonics @ patch[*start, 2:])]
        for _ in range(_STEPS):
            point += heading
            voxel = point.round().astype(int)
            if np.any((voxel < 0) | (voxel >= patch.shape[:3])):
                break
            voxels.append(voxel)
            axis = axes[np.argmax(harmonics @ patch[*voxel, 2:])]
            heading = axis if axis @ heading >= 0 else -axis
    return np.array(voxels)


def _damaged(
    patch: np.ndarray,
    extent: np.ndarray,
    tissue: float,
    md: float,
    anisotropy: float,
    log_b0: float,
) -> np.ndarray:
    """A patch of DiffSR channels (X, Y, Z, 7) with a lesion of ``extent`` (X, Y, Z), from 0 to 1.

    At full extent, MD is multiplied by ``md``, the order-2 harmonics by ``anisotropy``·min(md, 1),
    and ``log_b0`` is added to the log b0. Fluid is spared: the lesion fades out from 2 to 3 times
    ``tissue``, healthy tissue's mean −log(S/S0).
    """
    extent = extent * (3 - patch[..., 1] / tissue).clip(0, 1)
    result = patch.copy()
    inside = extent > 0
    share = extent[inside][:, None]
    result[inside, 0] += share[:, 0] * log_b0
    result[inside, 1:] *= 1 + share * (np.array([md] + [min(md, 1) * anisotropy] * 5) - 1)
    return result
