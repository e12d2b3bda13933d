"""A low-field scanner: point spread, motion, distortion, bias and noise, with their truth.

Volume i is Γᵢ·S0·(S/S0)^Υᵢ, which for a tensor is Eq. 2 of Olchanyi et al. The fields Γ and Υ
and the distortion stay with the magnet while the head moves through them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ..dwi.gradients import Gradients
from ..dwi.grids import Grid, transform_points
from ..dwi.sampling import FWHM_PER_SIGMA, resample_mask, sample
from ..dwi.scan import Scan
from ..numerics.threads import thread_map
from .effects import Effects
from .heads import Head, brain_centre
from .magnet import magnet_artefacts
from .protocols import ulf_gradients, ulf_grid


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated ``scan`` with its nominal gradients, and the ground truth on its grid.

    The truth is the brain ``mask`` (X, Y, Z), the noise's SD ``sigma``, the head's rigid ``poses``
    (N, 4, 4), the ``distortion`` (X, Y, Z, N, 3) in world mm, and the factors (X, Y, Z, N) on the
    signal, ``bias_field``, and on the b-value, ``b_scale``.
    """

    scan: Scan
    #: The brain, where it lay during the first b0 volume.
    mask: np.ndarray
    #: The standard deviation of the noise in one channel.
    sigma: float
    #: (N, 4, 4): from where a point lay in the first b0 volume to where it lay in each volume.
    poses: np.ndarray
    #: (X, Y, Z, N, 3): the voxel at world point y shows what lay at y + distortion.
    distortion: np.ndarray
    #: (X, Y, Z, N): the bias field Γ, its common part included.
    bias_field: np.ndarray
    #: (X, Y, Z, N): Υ, the factor on the b-value.
    b_scale: np.ndarray


def acquire(
    head: Head,
    effects: Effects,
    seed: int = 0,
    gradients: Gradients | None = None,
    grid: Grid | None = None,
) -> Simulation:
    """Simulate a scan of a head, degraded by ``effects``, and return it with its true artefacts.

    ``gradients`` and the acquired ``grid`` are by default those of the 64 mT research protocol.
    Each effect has a random stream of its own, so two scans of one seed differ only in the effects
    that differ.
    """
    gradients = ulf_gradients() if gradients is None else gradients
    acquired = grid or ulf_grid(head)
    readout = effects.readout
    grid = readout.stored_grid(acquired) if readout else acquired
    moving, *_, noise, _ = np.random.default_rng(seed).spawn(7)
    mask = resample_mask(head.mask, head.grid, grid)
    poses = random_poses(gradients, effects.motion, brain_centre(head), moving)
    artefacts = magnet_artefacts(effects, gradients, grid, mask, seed)

    # The head turns under fixed gradients, so it feels them turned the other way.
    signal = head.signal(gradients.rotated(poses[:, :3, :3].swapaxes(1, 2)))
    s0 = head.signal(Gradients(np.zeros(1), np.zeros((1, 3))))[..., 0]
    sigma = float(s0[head.white_matter].mean() / effects.snr)
    if readout:
        # Artefacts act on the object, which is sampled as finely as the head is known.
        finer = np.ceil(acquired.shape * acquired.voxel_size / head.grid.voxel_size.min())
        sampled = acquired.with_shape(np.maximum(finer, acquired.shape))
        spread = 0.0
    else:
        sampled = grid
        spread = effects.point_spread or grid.voxel_size.min()
    blurred_s0 = _blurred(s0, head.grid, spread)
    points = sampled.points().astype(np.float32)

    def image(index: int) -> np.ndarray:
        bias, b_scale, shift = artefacts.of_volume(index, sampled)
        seen = transform_points(np.linalg.inv(poses[index]), points + shift)
        volume = sample(_blurred(signal[..., index], head.grid, spread), head.grid, seen, 3).clip(
            0
        )
        if effects.b_error and not gradients.is_b0[index]:
            unweighted = sample(blurred_s0, head.grid, seen, 3).clip(1e-12)
            volume = unweighted * (volume / unweighted).clip(max=1) ** b_scale
        volume = bias * (volume * _jacobian(shift, sampled) if shift.any() else volume)
        return readout.image(volume, acquired) if readout else volume

    clean = np.stack(thread_map(image, range(len(gradients))), axis=-1)
    if readout:
        data = _received(clean, sigma, effects.coils, partial(readout.noise, acquired, noise))
    else:
        data = magnitude_noise(clean, sigma, effects.coils, noise)
    scan = Scan(data, grid.affine, gradients)
    return Simulation(
        scan, mask, sigma, poses, artefacts.distortion, artefacts.bias_field, artefacts.b_scale
    )


def random_poses(
    gradients: Gradients, size: float, centre: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Random head motion, as a rigid transform (N, 4, 4) in world mm for each volume.

    That of the first b0 volume is the identity. Rotations are about ``centre`` (3,). ``size`` is
    the standard deviation on each axis, in mm and in degrees.
    """
    shifts, angles = size * rng.standard_normal((2, len(gradients), 3))
    shifts[gradients.is_b0.argmax()] = angles[gradients.is_b0.argmax()] = 0
    poses = np.tile(np.eye(4), (len(gradients), 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(angles, degrees=True).as_matrix()
    poses[:, :3, 3] = centre + shifts - poses[:, :3, :3] @ centre
    return poses


def magnitude_noise(
    signal: np.ndarray, sigma: float, coils: int, rng: np.random.Generator
) -> np.ndarray:
    """A signal's noisy magnitude: the root sum of squares of ``coils`` complex channels.

    ``sigma`` is the noise's standard deviation in each real and imaginary part. One coil gives
    Rician noise, and more give non-central chi.
    """
    in_phase = signal + sigma * rng.standard_normal(signal.shape, np.float32)
    others = sigma**2 * rng.chisquare(2 * coils - 1, signal.shape)
    return np.sqrt(in_phase**2 + others).astype(np.float32)


def _received(
    signal: np.ndarray, sigma: float, coils: int, channel: Callable[[], np.ndarray]
) -> np.ndarray:
    """The magnitude (X, Y, Z, N) of a signal in ``coils`` complex channels of correlated noise.

    ``channel`` draws one volume of that noise, and ``sigma`` is its standard deviation.
    """
    volumes = [
        (volume + sigma * channel()) ** 2
        + sum((sigma * channel()) ** 2 for _ in range(2 * coils - 1))
        for volume in np.moveaxis(signal, 3, 0)
    ]
    return np.sqrt(np.stack(volumes, axis=-1))


def _blurred(volume: np.ndarray, grid: Grid, fwhm: float) -> np.ndarray:
    """A volume (X, Y, Z) with its point spread widened from one voxel to ``fwhm`` mm."""
    added = np.sqrt((fwhm**2 - grid.voxel_size**2).clip(0))
    return ndimage.gaussian_filter(volume, added / FWHM_PER_SIGMA / grid.voxel_size)


def _jacobian(shift: np.ndarray, grid: Grid) -> np.ndarray:
    """The Jacobian determinant (X, Y, Z) of y + shift(y), for a shift (X, Y, Z, 3) in world mm.

    It is clipped at 0. Multiplying a distorted image by it conserves the total signal.
    """
    per_voxel = np.stack(np.gradient(shift, axis=(0, 1, 2)), axis=-1)
    return np.linalg.det(np.eye(3) + per_voxel @ np.linalg.inv(grid.affine[:3, :3])).clip(0)
