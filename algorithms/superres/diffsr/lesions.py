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
    """A patch (X, Y, Z, 7) with a lesion in the shape of a ragged ball.

    The lesion has another MD, less anisotropy and perhaps a brighter b0.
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
    """A patch (X, Y, Z, 7) with less anisotropy in a thin tube along its white-matter fibres."""
    strength = np.linalg.norm(patch[..., 2:], axis=-1) * np.exp(patch[..., 0] - patch[..., 1])
    start = rng.choice(np.argwhere(strength >= np.percentile(strength, 95)))
    off_course = np.ones(strength.shape, bool)
    off_course[*_course(patch, start).T] = False
    extent = (0.5 + rng.uniform(1, 3) - ndimage.distance_transform_edt(off_course)).clip(0, 1)
    return _damaged(patch, extent, tissue, rng.lognormal(0.03, 0.12), rng.uniform(0.1, 0.9), 0)


def _course(patch: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The voxels (P, 3) of the streamline along the principal direction, both ways."""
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
    """Scale MD and anisotropy, and add to log b0, by ``extent`` (X, Y, Z). Fluid is spared."""
    extent = extent * (3 - patch[..., 1] / tissue).clip(0, 1)
    result = patch.copy()
    inside = extent > 0
    share = extent[inside][:, None]
    result[inside, 0] += share[:, 0] * log_b0
    result[inside, 1:] *= 1 + share * (np.array([md] + [min(md, 1) * anisotropy] * 5) - 1)
    return result
