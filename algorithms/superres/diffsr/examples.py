"""Training examples: a patch of a head, changed at random, and a coarse scan of it.

The probabilities and ranges of the random draws were chosen by hand.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from ...dwi.grids import along_axes
from ...dwi.sampling import spline_matrix
from ...learning.distributions import log_uniform
from ...simulate.relaxation import TissueContrast
from ..diffsr_domain import B_VALUES, DOWNSAMPLING, SNR
from . import augmentation
from .channels import FLOOR, Levels, analysis, conditions, synthesis
from .contrast import rescale_b_value, tissue_log_b0, with_scalp
from .degradation import coarse_scan, random_gradients, random_point_spreads
from .heads import TrainingHead
from .lesions import with_lesion, with_tract_lesion

#: The share of examples that get each treatment. docs/methods/superres.md lists them.
SHARES = {
    # Near the 64 mT protocol. The others range over all that is supported.
    "low-field protocol": 0.75,
    # Among those: dark fluid, a fatty scalp and an echo train.
    "fast spin echo": 0.85,
    "deformation": 0.1,
    "ball lesions": 0.6,
    "tract lesion": 0.35,
    "little anisotropy": 0.08,
    "gamma and bias": 0.5,
    "motion": 0.55,
    "residual bias": 0.3,
}
#: The share of the brain's octants that most losses are taken on.
_SCORED_SHARE = 0.25
#: The side, in voxels, of the part of a patch that is deformed. Chosen by hand.
_DEFORMED_SIDE = 16


def draw_example(head: TrainingHead, side: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """A random DiffSR training example: a coarse patch of a head, and its truth at twice the size.

    It has the relative channels ``coarse`` (side, side, side, 7) with their ``conditions`` (7,).
    The true channels ``fine`` and the mask ``brain`` are at those voxels' octants, 2·side along
    each axis. ``scored`` is the random part of ``brain`` that most losses use. ``blur``
    (3, side, 2·side) takes each axis from the octants back to the coarse grid.
    """
    low_field = _happens("low-field protocol", rng)
    fast_spin_echo = low_field and _happens("fast spin echo", rng)
    downsampling, b_value, snr = _random_protocol(low_field, rng)
    shape = np.ceil(side * downsampling).astype(int) + 2
    patch, layers, brain = _random_patch(head, shape, rng)
    patch, levels = _in_random_contrast(patch, layers, head, b_value, fast_spin_echo, rng)
    patch = _augmented(patch, levels.attenuation, rng)
    # A scan's own levels come from noisy voxels.
    levels = Levels(levels.log_b0, levels.attenuation * rng.lognormal(-0.03, 0.08))

    centre = (shape - 1) / 2 + rng.uniform(-0.5, 0.5, 3)
    positions = centre[:, None] + np.outer(downsampling, np.arange(side) - (side - 1) / 2)
    octants = centre[:, None] + np.outer(downsampling, np.arange(2 * side) - side + 0.5) / 2
    gradients = random_gradients(b_value, rng)
    spreads = random_point_spreads(fast_spin_echo, rng)
    log_signal = (synthesis(gradients) @ patch.reshape(-1, 7).T).reshape(-1, *shape)
    signal = np.exp(np.minimum(log_signal, patch[..., 0]) - np.float32(levels.log_b0))
    volumes, noise = coarse_scan(signal, positions, spreads, 1 / snr, _happens("motion", rng), rng)
    log_volumes = np.log(np.moveaxis(volumes, 0, 3).clip(FLOOR)) + np.float32(levels.log_b0)
    if _happens("residual bias", rng):
        # What bias correction leaves of each volume's own bias field.
        log_volumes += rng.uniform(0, 0.03) * augmentation.smooth_field(log_volumes.shape, 2, rng)

    def at_octants(image: np.ndarray, order: int) -> np.ndarray:
        pairs = zip(shape.tolist(), octants, strict=True)
        return along_axes(image, [spline_matrix(length, at, order) for length, at in pairs])

    halving = spline_matrix(2 * side, 2 * np.arange(side) + 0.5)
    blurs = zip(spreads, downsampling, strict=True)
    in_brain = at_octants(brain, 1) > 0.5
    estimated_noise = noise * rng.lognormal(0, 0.15)
    return {
        "coarse": levels.relative(log_volumes @ analysis(gradients).T),
        "conditions": conditions(gradients, levels.attenuation, estimated_noise, downsampling),
        "fine": levels.relative(at_octants(patch, 3)),
        "brain": in_brain,
        # Octants oversample the target. They are picked at random, since a network learns where a
        # regular lattice lies, and spends its anisotropy there.
        "scored": in_brain & (rng.random(in_brain.shape) < _SCORED_SHARE),
        "blur": np.stack([halving @ spread.matrix(2 * side, c, c / 2) for spread, c in blurs]),
    }


def _happens(treatment: str, rng: np.random.Generator) -> bool:
    return rng.random() < SHARES[treatment]


def _random_protocol(low_field: bool, rng: np.random.Generator) -> tuple[np.ndarray, float, float]:
    """The downsampling factors (3,), b-value in s/mm² and b0 SNR of a random scan."""
    if low_field:
        downsampling = np.full(3, rng.uniform(1.55, 1.95))
        return downsampling, log_uniform(rng, 550, 1000), log_uniform(rng, SNR[0], 30)
    downsampling = np.full(3, rng.uniform(*DOWNSAMPLING))
    if rng.random() < 0.25:
        downsampling[rng.integers(3)] = rng.uniform(*DOWNSAMPLING)
    b_value = log_uniform(rng, *B_VALUES)
    return downsampling, b_value, log_uniform(rng, SNR[0] * b_value / B_VALUES[0], SNR[1])


def _random_patch(
    head: TrainingHead, shape: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A patch of ``shape`` (3,) voxels around a random voxel of a head, in one of 48 orientations.

    Returns its DiffSR channels (X, Y, Z, 7), with harmonics rotated to match and tilted a little;
    its shares of brain, fat and muscle (X, Y, Z, 3); and its brain mask (X, Y, Z).
    """
    order = rng.permutation(3)
    signs = rng.choice([-1, 1], 3)
    channels, layers = (image.transpose(*order, 3) for image in (head.channels, head.layers))
    mask = head.mask.transpose(order)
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
    return augmentation.rotated(channels[box], rotation), layers[box], mask[box]


def _in_random_contrast(
    patch: np.ndarray,
    layers: np.ndarray,
    head: TrainingHead,
    b_value: float,
    fast_spin_echo: bool,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Levels]:
    """A patch of DiffSR channels (X, Y, Z, 7) in a random tissue contrast at ``b_value`` s/mm².

    The whole head's tissue `Levels` at that b-value are returned too. A ``fast_spin_echo`` has
    dark fluid, and a scalp from ``layers`` (X, Y, Z, 3), the shares of brain, fat and muscle.
    """
    # The short repetition time of the 64 mT sequence darkens fluid, and nothing suppresses fat.
    fluid_scale = log_uniform(rng, 0.1, 0.45) if fast_spin_echo else rng.lognormal(0.2, 0.35)
    change = head.levels.attenuation, head.b_value, b_value, fluid_scale
    levels = Levels.of(rescale_b_value(head.channels[*head.voxels.T], *change))
    patch = rescale_b_value(patch, *change)
    if not fast_spin_echo:
        return patch, levels
    contrast = TissueContrast(*rng.uniform([1.05, 0.4, 0.5, 0.3], [1.28, 0.9, 2, 0.8]).tolist())
    # The head's own b0 has a 3 T coil's shading and a long TR's contrast, so little of it is kept.
    own = rng.uniform(0, 0.7) ** 2
    by_tissue = tissue_log_b0(patch, levels.attenuation, b_value, contrast, rng.uniform(0.2, 0.36))
    by_tissue += levels.log_b0 - np.log(contrast.grey) * rng.uniform(0.1, 0.9)
    patch[..., 0] = own * patch[..., 0] + (1 - own) * by_tissue
    return with_scalp(patch, layers, levels, contrast, b_value), levels


def _augmented(patch: np.ndarray, tissue: float, rng: np.random.Generator) -> np.ndarray:
    """A patch of DiffSR channels (X, Y, Z, 7) with random warps, lesions, anisotropy and bias.

    ``tissue`` is healthy tissue's mean −log(S/S0). The patch that is given may be overwritten.
    """
    if _happens("deformation", rng):
        side = min(_DEFORMED_SIDE, *patch.shape[:3])
        corner = rng.integers(np.array(patch.shape[:3]) - side + 1)
        box = tuple(slice(start, start + side) for start in corner)
        warped = augmentation.deformed(patch[box], augmentation.random_displacement(side, rng))
        patch[box] = augmentation.drifted(warped, rng)
    if _happens("tract lesion", rng):
        patch = with_tract_lesion(patch, tissue, rng)
    for _ in range(_happens("ball lesions", rng) * rng.integers(1, 4)):
        patch = with_lesion(patch, tissue, rng)
    # People differ in anisotropy, and the network must not take it from the anatomy that it knows.
    scale = max(rng.uniform(-0.4, 0.6), 0) if _happens("little anisotropy", rng) else 1
    regional = 0.12 * (rng.normal(0.5) + augmentation.smooth_field(patch.shape[:3], 3, rng))
    patch[..., 2:] *= scale * np.exp(regional)[..., None]
    if _happens("gamma and bias", rng):
        patch = augmentation.with_bias_field(augmentation.with_gamma(patch, rng), rng)
    return augmentation.mixed(patch, rng)
