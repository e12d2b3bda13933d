"""Changes to a patch of channels (X, Y, Z, 7) that make another plausible head (section 2.5).

They come before the patch is degraded, so input and target both show them. A range that cites no
source was chosen by hand.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ...dwi.grids import along_axes, nearest_rotation
from ...dwi.sampling import spline_matrix
from .channels import rotation_matrices

#: The SDs of the gamma field and the bias field, the range of the drift, and the largest entry of
#: V and Q in Eq. 25. All are from section 2.5.
_GAMMA_SD, _BIAS_SD, _DRIFT, _MIXING = 0.1, 0.2, (0.95, 1.05), 0.025


def smooth_field(shape: tuple[int, ...], knots: int, rng: np.random.Generator) -> np.ndarray:
    """A smooth random field of ``shape`` (X, Y, Z) or (X, Y, Z, N), independent along N.

    Cubic splines pass through ``knots`` standard normal values along each spatial axis.
    """
    matrices = [spline_matrix(knots, np.linspace(0, knots - 1, length)) for length in shape[:3]]
    return along_axes(rng.standard_normal((knots,) * 3 + shape[3:]), matrices)


def with_gamma(
    patch: np.ndarray, rng: np.random.Generator, spread: float = _GAMMA_SD
) -> np.ndarray:
    """A patch of DiffSR channels (X, Y, Z, 7) with b0 raised to a smooth random power.

    The log of that power is ``spread`` times a standard normal field. S/S0 is unchanged.
    """
    result = patch.copy()
    result[..., 0] *= np.exp(spread * smooth_field(patch.shape[:3], 2, rng))
    return result


def with_bias_field(
    patch: np.ndarray, rng: np.random.Generator, spread: float = _BIAS_SD
) -> np.ndarray:
    """A patch of DiffSR channels (X, Y, Z, 7) as under one smooth, random bias field.

    The log field, whose SD is drawn from 0 to ``spread``, is added to channel 0, the log b0.
    """
    result = patch.copy()
    result[..., 0] += rng.uniform(0, spread) * smooth_field(patch.shape[:3], 2, rng)
    return result


def rotated(patch: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """DiffSR channels (..., 7) with each voxel's order-2 harmonics rotated, and no voxel moved.

    ``rotation`` (3, 3) is orthogonal, and in the harmonics' own frame (Olchanyi 2026, Eq. 12).
    """
    matrix = np.eye(7, dtype=np.float32)
    matrix[2:, 2:] = rotation_matrices(rotation)
    return (patch.reshape(-1, 7) @ matrix.T).reshape(patch.shape)


def deformed(patch: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """A patch of DiffSR channels (X, Y, Z, 7) warped, with its fibres rotated to match.

    It shows at x what lay at x + ``displacement`` (X, Y, Z, 3), in voxels (Olchanyi 2026, Eqs. 15
    and 16).
    """
    source = np.indices(patch.shape[:3]) + np.moveaxis(displacement, 3, 0)
    volumes = np.moveaxis(patch, 3, 0)
    result = np.stack([ndimage.map_coordinates(v, source, mode="nearest") for v in volumes], -1)
    # The Jacobian is that of the map back to the source, so its rotation is undone.
    turns = rotation_matrices(nearest_rotation(_jacobians(displacement)).mT)
    result[..., 2:] = np.einsum("...mn,...n->...m", turns, result[..., 2:])
    return result


def random_displacement(side: int, rng: np.random.Generator) -> np.ndarray:
    """A smooth random displacement field (side, side, side, 3) in voxels, which never folds.

    It is zero at the cube's faces (Olchanyi 2026, Eq. 17).
    """
    inward = np.minimum(np.arange(side), np.arange(side)[::-1])
    depth = np.minimum.reduce(np.meshgrid(inward, inward, inward))
    taper = (1 - np.cos(np.pi * np.minimum(3 * depth / side, 1)))[..., None] / 2
    while True:
        field = rng.uniform(0.02, 0.08) * side * taper * smooth_field((side,) * 3 + (3,), 3, rng)
        if np.linalg.det(_jacobians(field)).min() > 0:
            return field


def drifted(patch: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A patch of DiffSR channels (X, Y, Z, 7) with its anisotropy slightly distorted at random.

    In a random frame, the order-2 harmonics with m = ±1, or those with m = ±2, are scaled by one
    factor from 0.95 to 1.05.
    """
    frame = Rotation.random(rng=rng).as_matrix()
    m = rng.integers(1, 3)
    turned = rotated(patch, frame)
    turned[..., [4 - m, 4 + m]] *= rng.uniform(*_DRIFT)
    return rotated(turned, frame.T)


def mixed(patch: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A patch of DiffSR channels (X, Y, Z, 7) with its six harmonics slightly mixed at random.

    One matrix I + VQ serves the whole patch, where V (6, 2) and Q (2, 6) are uniform within ±0.025
    (Olchanyi 2026, Eq. 25).
    """
    left, right = rng.uniform(-_MIXING, _MIXING, (2, 6, 2))
    matrix = np.eye(7, dtype=np.float32)
    matrix[1:, 1:] += left @ right.T
    return (patch.reshape(-1, 7) @ matrix.T).reshape(patch.shape)


def _jacobians(displacement: np.ndarray) -> np.ndarray:
    return np.eye(3) + np.stack(np.gradient(displacement, axis=(0, 1, 2)), axis=-1)
