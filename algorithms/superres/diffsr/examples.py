"""Training examples: a patch of a head, changed at random, and a coarse scan of it.

The probabilities and ranges of the random draws were chosen by hand.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from ...dwi.grids import along_axes
from ...dwi.sampling import spline_matrix
from ...learning.distributions import log_uniform
from ..diffsr_domain import B_VALUES, DOWNSAMPLING, SNR
from . import augmentation
from .channels import FLOOR, Levels, analysis, conditions, synthesis
from .degradation import PointSpread, coarse_scan, random_gradients
from .heads import TrainingHead

#: The share of examples near the 64 mT protocol. The others range over all that is supported.
#: Chosen by hand.
_LOW_FIELD_SHARE = 0.65
#: The side, in voxels, of the part of a patch that is deformed. Chosen by hand.
_DEFORMED_SIDE = 16


def draw_example(head: TrainingHead, side: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """``coarse`` (side³, 7) with its ``conditions``, and ``fine`` and ``brain`` at its octants.

    ``blur`` (3, side, 2·side) takes each axis from the octants back to the coarse grid.
    """
    downsampling, b_value, snr = _random_protocol(rng)
    shape = np.ceil(side * downsampling).astype(int) + 2
    patch, brain = _random_patch(head, shape, rng)
    patch, levels = _augmented(patch, head, b_value, rng)

    centre = (shape - 1) / 2 + rng.uniform(-0.5, 0.5, 3)
    positions = centre[:, None] + np.outer(downsampling, np.arange(side) - (side - 1) / 2)
    octants = centre[:, None] + np.outer(downsampling, np.arange(2 * side) - side + 0.5) / 2
    gradients, spread = random_gradients(b_value, rng), PointSpread.random(rng)
    log_signal = (synthesis(gradients) @ patch.reshape(-1, 7).T).reshape(-1, *shape)
    signal = np.exp(np.minimum(log_signal, patch[..., 0]) - np.float32(levels.log_b0))
    volumes, noise = coarse_scan(signal, positions, spread, 1 / snr, rng.random() < 0.45, rng)
    log_volumes = np.log(np.moveaxis(volumes, 0, 3).clip(FLOOR)) + np.float32(levels.log_b0)
    if rng.random() < 0.3:
        # What bias correction leaves of each volume's own bias field.
        log_volumes += rng.uniform(0, 0.03) * augmentation.smooth_field(log_volumes.shape, 2, rng)

    def at_octants(image: np.ndarray, order: int) -> np.ndarray:
        pairs = zip(shape.tolist(), octants, strict=True)
        return along_axes(image, [spline_matrix(length, at, order) for length, at in pairs])

    halving = spline_matrix(2 * side, 2 * np.arange(side) + 0.5)
    estimated_noise = noise * rng.lognormal(0, 0.15)
    return {
        "coarse": levels.relative(log_volumes @ analysis(gradients).T),
        "conditions": conditions(gradients, levels.attenuation, estimated_noise, downsampling),
        "fine": levels.relative(at_octants(patch, 3)),
        "brain": at_octants(brain, 1) > 0.5,
        "blur": np.stack([halving @ spread.matrix(2 * side, c, c / 2) for c in downsampling]),
    }


def _random_protocol(rng: np.random.Generator) -> tuple[np.ndarray, float, float]:
    """The downsampling factors (3,), b-value and SNR of a scan."""

    if rng.random() < _LOW_FIELD_SHARE:
        downsampling = np.full(3, rng.uniform(1.55, 1.95))
        return (
            downsampling,
            log_uniform(rng, 550, 1000),
            log_uniform(rng, SNR[0], 40) * rng.uniform(1, 1.4),
        )
    downsampling = np.full(3, rng.uniform(*DOWNSAMPLING))
    if rng.random() < 0.25:
        downsampling[rng.integers(3)] = rng.uniform(*DOWNSAMPLING)
    b_value = log_uniform(rng, *B_VALUES)
    return downsampling, b_value, log_uniform(rng, SNR[0] * b_value / B_VALUES[0], SNR[1])


def _random_patch(
    head: TrainingHead, shape: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Channels and mask around a voxel of the brain, in one of the grid's 48 orientations."""
    order, signs = rng.permutation(3), rng.choice([-1, 1], 3)
    channels, mask = head.channels.transpose(*order, 3), head.mask.transpose(order)
    indices = []
    for centre, length, size, sign in zip(
        rng.choice(head.voxels)[order], shape, mask.shape, signs, strict=True
    ):
        # Patches keep clear of the corners of the view, where there is little brain.
        start = np.clip(centre - length // 2, min(4, size - length), max(size - length - 4, 0))
        indices.append(
            np.pad(np.arange(size), length, "symmetric")[length + start :][:length][::sign]
        )
    box = np.ix_(*indices)
    tilt = Rotation.from_rotvec(rng.normal(0, 3, 3), degrees=True).as_matrix()
    rotation = tilt @ (signs[:, None] * np.eye(3)[order])
    return augmentation.rotated(channels[box], rotation), mask[box]


def _augmented(
    patch: np.ndarray, head: TrainingHead, b_value: float, rng: np.random.Generator
) -> tuple[np.ndarray, Levels]:
    """The changed patch, and the levels that its whole scan would have."""
    tissue = head.levels.attenuation
    if rng.random() < 0.1:
        side = min(_DEFORMED_SIDE, *patch.shape[:3])
        corner = rng.integers(np.array(patch.shape[:3]) - side + 1)
        box = tuple(slice(start, start + side) for start in corner)
        warped = augmentation.deformed(patch[box], augmentation.random_displacement(side, rng))
        patch[box] = augmentation.drifted(warped, rng)

    # A short repetition time, as at 64 mT, darkens fluid.
    fluid_scale = rng.uniform(0.15, 0.7) if rng.random() < 0.15 else rng.lognormal(0.25, 0.3)
    change = tissue, head.b_value, b_value, fluid_scale
    levels = Levels.of(augmentation.rescale_b_value(head.channels[*head.voxels.T], *change))
    patch = augmentation.rescale_b_value(patch, *change)
    if rng.random() < 0.7:
        patch = augmentation.sharpened(patch, rng.uniform(0.02, 0.16, 3))
    if rng.random() < 0.35:
        patch = augmentation.with_lesion(patch, levels.attenuation, rng)
    patch[..., 2:] *= rng.lognormal(0, 0.12)
    patch = augmentation.with_bias_field(
        augmentation.with_gamma(augmentation.mixed(patch, rng), rng), rng
    )
    return patch, Levels(levels.log_b0, levels.attenuation * rng.lognormal(0.03, 0.06))
