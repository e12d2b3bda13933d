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
    """A smooth random field of 3 or 4 axes: cubic splines through standard normal values."""
    matrices = [spline_matrix(knots, np.linspace(0, knots - 1, length)) for length in shape[:3]]
    return along_axes(rng.standard_normal((knots,) * 3 + shape[3:]), matrices)


def with_gamma(
    patch: np.ndarray, rng: np.random.Generator, spread: float = _GAMMA_SD
) -> np.ndarray:
    """A patch (X, Y, Z, 7) with b0 raised to a smoothly varying power, and attenuation kept."""
    result = patch.copy()
    result[..., 0] *= np.exp(spread * smooth_field(patch.shape[:3], 2, rng))
    return result


def with_bias_field(
    patch: np.ndarray, rng: np.random.Generator, spread: float = _BIAS_SD
) -> np.ndarray:
    """A patch of channels (X, Y, Z, 7) with every volume multiplied by one smooth bias field."""
    result = patch.copy()
    result[..., 0] += rng.uniform(0, spread) * smooth_field(patch.shape[:3], 2, rng)
    return result


def rotated(patch: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Rotate each voxel's harmonics by an orthogonal (3, 3), and move no voxel (Eq. 12)."""
    matrix = np.eye(7, dtype=np.float32)
    matrix[2:, 2:] = rotation_matrices(rotation)
    return (patch.reshape(-1, 7) @ matrix.T).reshape(patch.shape)


def deformed(patch: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """A patch (X, Y, Z, 7) warped, with its fibres turned to match (Eqs. 15, 16).

    It shows at x what lay at x + ``displacement`` (X, Y, Z, 3), in voxels.
    """
    source = np.indices(patch.shape[:3]) + np.moveaxis(displacement, 3, 0)
    volumes = np.moveaxis(patch, 3, 0)
    result = np.stack([ndimage.map_coordinates(v, source, mode="nearest") for v in volumes], -1)
    # The Jacobian is that of the map back to the source, so its rotation is undone.
    turns = rotation_matrices(nearest_rotation(_jacobians(displacement)).mT)
    result[..., 2:] = np.einsum("...mn,...n->...m", turns, result[..., 2:])
    return result


def random_displacement(side: int, rng: np.random.Generator) -> np.ndarray:
    """A random warp (side³, 3) in voxels that never folds, and is zero at the faces (Eq. 17)."""
    inward = np.minimum(np.arange(side), np.arange(side)[::-1])
    depth = np.minimum.reduce(np.meshgrid(inward, inward, inward))
    taper = (1 - np.cos(np.pi * np.minimum(3 * depth / side, 1)))[..., None] / 2
    while True:
        field = rng.uniform(0.02, 0.08) * side * taper * smooth_field((side,) * 3 + (3,), 3, rng)
        if np.linalg.det(_jacobians(field)).min() > 0:
            return field


def drifted(patch: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A patch (X, Y, Z, 7) with a random frame's harmonics m = ±1 or ±2 scaled by up to 5%."""
    frame = Rotation.random(rng=rng).as_matrix()
    m = rng.integers(1, 3)
    turned = rotated(patch, frame)
    turned[..., [4 - m, 4 + m]] *= rng.uniform(*_DRIFT)
    return rotated(turned, frame.T)


def mixed(patch: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A patch (X, Y, Z, 7) with its harmonics mixed by I + VQ (Eq. 25).

    VQ has rank 2, and one random V and Q serve the whole patch.
    """
    left, right = rng.uniform(-_MIXING, _MIXING, (2, 6, 2))
    matrix = np.eye(7, dtype=np.float32)
    matrix[1:, 1:] += left @ right.T
    return (patch.reshape(-1, 7) @ matrix.T).reshape(patch.shape)


def _jacobians(displacement: np.ndarray) -> np.ndarray:
    return np.eye(3) + np.stack(np.gradient(displacement, axis=(0, 1, 2)), axis=-1)
