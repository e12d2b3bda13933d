"""A low-field scanner: point spread, motion, distortion, shading and noise, with their truth.

Volume i is Γᵢ·S0·(S/S0)^Υᵢ, which for a tensor is Eq. 2 of Olchanyi et al. The fields Γ and Υ
and the distortion stay with the magnet while the head moves through them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ..dwi.gradients import Gradients
from ..dwi.grids import Grid, transform_points
from ..dwi.sampling import FWHM_PER_SIGMA, resample_mask, sample
from ..dwi.scan import Scan
from ..dwi.spheres import hemisphere
from ..threads import thread_map
from .fields import smooth_fields, standardised
from .heads import Head


@dataclass(frozen=True)
class Effects:
    """How a scan is degraded. By default there is only point spread and noise."""

    #: White-matter b0 signal over the noise's standard deviation in one channel. May be infinite.
    snr: float = 20.0
    #: Channels joined by root sum of squares: 1 gives Rician noise, more give non-central chi.
    coils: int = 1
    #: RMS over the brain of the log gain of the weighted volumes, each with a field of its own.
    direction_gain: float = 0.0
    #: RMS of the log gain that all volumes share.
    common_gain: float = 0.0
    #: RMS of log Υ, the factor on each weighted volume's b-value.
    b_error: float = 0.0
    #: Standard deviation on each axis, in mm and in degrees, for all but the first b0 volume.
    motion: float = 0.0
    #: RMS length in mm of the displacement of the weighted volumes, each with a field of its own.
    distortion: float = 0.0
    #: RMS in mm of a shift, stretch and shear along y that follow the gradient, as in EPI.
    eddy_currents: float = 0.0
    #: Standard deviation in mm of the bumps that make up every field.
    field_width: float = 45.0
    #: FWHM in mm of the point spread, the head's own voxel included. None means one voxel.
    point_spread: float | None = None


@dataclass(frozen=True, eq=False)
class Simulation:
    """A scan, with its nominal gradients, and what was done to it. Images are on its grid."""

    scan: Scan
    #: The brain, where it lay during the first b0 volume.
    mask: np.ndarray
    #: The standard deviation of the noise in one channel.
    sigma: float
    #: (N, 4, 4): from where a point lay in the first b0 volume to where it lay in each volume.
    poses: np.ndarray
    #: (X, Y, Z, N, 3): the voxel at world point y shows what lay at y + distortion.
    distortion: np.ndarray
    #: (X, Y, Z, N): Γ, the common gain included.
    gain: np.ndarray
    #: (X, Y, Z, N): Υ.
    b_scale: np.ndarray


def ulf_gradients(directions: int = 9, b_value: float = 700.0) -> Gradients:
    """The 64 mT protocol: of nine directions, numbers 2, 5 and 8 are each followed by a b0."""
    after = np.round(directions * np.array([2, 5, 8]) / 9).astype(int)
    bvals = np.insert(np.full(directions, b_value), after, 0)
    return Gradients(bvals, np.insert(hemisphere(directions), after, 0, axis=0))


def ulf_grid(head: Head, voxel_size: float = 3.5) -> Grid:
    """The protocol's view of 196×224×182 mm, along the world axes and centred on the brain."""
    shape = tuple(round(side / voxel_size) for side in (196, 224, 182))
    grid = Grid.centred(shape, voxel_size)
    grid.affine[:3, 3] += _brain_centre(head)
    return grid


def acquire(
    head: Head,
    effects: Effects,
    seed: int = 0,
    gradients: Gradients | None = None,
    grid: Grid | None = None,
) -> Simulation:
    """Scan a head, by default with the 64 mT protocol.

    Each effect has a random stream of its own, so two scans of one seed differ only in the
    effects that differ.
    """
    gradients = ulf_gradients() if gradients is None else gradients
    grid = grid or ulf_grid(head)
    streams = np.random.default_rng(seed).spawn(7)
    moving, warping, shading, receiving, weighting, noise, eddying = streams
    mask = resample_mask(head.mask, head.grid, grid)

    def per_direction(rms: float, rng: np.random.Generator) -> np.ndarray:
        fields = np.zeros((*grid.shape, len(gradients)), np.float32)
        if rms:
            drawn = smooth_fields(grid, np.sum(~gradients.is_b0), effects.field_width, rng)
            fields[..., ~gradients.is_b0] = standardised(drawn, mask, rms)
        return fields

    poses = random_poses(gradients, effects.motion, _brain_centre(head), moving)
    distortion = np.stack([per_direction(effects.distortion / 3**0.5, warping) for _ in "xyz"], -1)
    if effects.eddy_currents:
        distortion[..., 1] += effects.eddy_currents * _eddy_shifts(grid, mask, gradients, eddying)
    common = smooth_fields(grid, 1, effects.field_width, receiving)
    log_gain = standardised(common, mask, effects.common_gain)
    gain = np.exp(log_gain + per_direction(effects.direction_gain, shading))
    b_scale = np.exp(per_direction(effects.b_error, weighting))

    # The head turns under fixed gradients, so it feels them turned the other way.
    signal = head.signal(gradients.rotated(poses[:, :3, :3].swapaxes(1, 2)))
    s0 = head.signal(Gradients(np.zeros(1), np.zeros((1, 3))))[..., 0]
    spread = effects.point_spread or grid.voxel_size.min()
    blurred_s0, points = _blurred(s0, head.grid, spread), grid.points()

    def image(index: int) -> np.ndarray:
        shift = distortion[..., index, :]
        seen = transform_points(np.linalg.inv(poses[index]), points + shift)
        volume = sample(_blurred(signal[..., index], head.grid, spread), head.grid, seen, 3).clip(
            0
        )
        if effects.b_error:
            unweighted = sample(blurred_s0, head.grid, seen, 3).clip(1e-12)
            volume = unweighted * (volume / unweighted).clip(max=1) ** b_scale[..., index]
        return volume * _pile_up(shift, grid) if shift.any() else volume

    clean = gain * np.stack(thread_map(image, range(len(gradients))), axis=-1)
    sigma = float(s0[head.white_matter].mean() / effects.snr)
    scan = Scan(magnitude_noise(clean, sigma, effects.coils, noise), grid.affine, gradients)
    return Simulation(scan, mask, sigma, poses, distortion, gain, b_scale)


def random_poses(
    gradients: Gradients, size: float, centre: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Rigid transforms (N, 4, 4) about a centre. That of the first b0 volume is the identity."""
    shifts, angles = size * rng.standard_normal((2, len(gradients), 3))
    shifts[gradients.is_b0.argmax()] = angles[gradients.is_b0.argmax()] = 0
    poses = np.tile(np.eye(4), (len(gradients), 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(angles, degrees=True).as_matrix()
    poses[:, :3, 3] = centre + shifts - poses[:, :3, :3] @ centre
    return poses


def magnitude_noise(
    signal: np.ndarray, sigma: float, coils: int, rng: np.random.Generator
) -> np.ndarray:
    """The root sum of squares of ``coils`` complex channels that share the signal."""
    in_phase = signal + sigma * rng.standard_normal(signal.shape, np.float32)
    others = sigma**2 * rng.chisquare(2 * coils - 1, signal.shape)
    return np.sqrt(in_phase**2 + others).astype(np.float32)


def _brain_centre(head: Head) -> np.ndarray:
    return head.grid.to_world(np.array(ndimage.center_of_mass(head.mask)))


def _eddy_shifts(
    grid: Grid, mask: np.ndarray, gradients: Gradients, rng: np.random.Generator
) -> np.ndarray:
    """Fields (X, Y, Z, N), linear in position and in the gradient, of unit RMS where weighted."""
    points = grid.points()
    position = (points - points[mask].mean(axis=0)) / points[mask].std(axis=0)
    strength = np.sqrt(gradients.bvals)[:, None] * gradients.directions
    response = rng.standard_normal((4, 3)) @ strength.T
    shifts = position @ response[1:] + response[0]
    return shifts / np.sqrt(np.mean(shifts[mask][:, ~gradients.is_b0] ** 2))


def _blurred(volume: np.ndarray, grid: Grid, fwhm: float) -> np.ndarray:
    """Widen the point spread from one voxel to ``fwhm`` mm."""
    added = np.sqrt((fwhm**2 - grid.voxel_size**2).clip(0))
    return ndimage.gaussian_filter(volume, added / FWHM_PER_SIGMA / grid.voxel_size)


def _pile_up(shift: np.ndarray, grid: Grid) -> np.ndarray:
    """The Jacobian determinant of y + shift(y): distortion moves signal, and keeps its sum."""
    per_voxel = np.stack(np.gradient(shift, axis=(0, 1, 2)), axis=-1)
    return np.linalg.det(np.eye(3) + per_voxel @ np.linalg.inv(grid.affine[:3, :3])).clip(0)
