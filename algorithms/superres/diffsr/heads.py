"""The heads that DiffSR learns from, as clean channels on their own grids."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import ndimage

from ...dwi.gradients import Gradients
from ...dwi.grids import bounding_box, nearest_rotation
from ...dwi.scan import Scan
from ...errors import InputError
from ...learning.distributions import log_uniform
from ...preprocess.mask import brain_mask
from ...preprocess.motion.correction import affine
from ...preprocess.mppca import denoise
from ...simulate.brain import synthetic_brain
from ...simulate.heads import Head
from ...simulate.patients import Condition, Patient
from ...simulate.protocols import ulf_gradients
from ...simulate.surroundings import random_surroundings
from ...simulate.template_fibres import FibreTemplate, with_template_fibres
from .channels import FLOOR, Levels, analysis

# These values were chosen by hand.
#: A scan is trained on only if its longest voxel side is at most this many times its shortest.
_ISOTROPY = 1.25
#: The voxels that are kept around the brain.
_MARGIN = 10
#: The σ in voxels of the Gaussians that split off fine detail, and that pool its power.
_DETAIL, _POOLING = 0.8, 1.0
#: In this percentile of the brain, the anisotropy's fine detail is taken to be all noise.
_NOISE_PERCENTILE = 25
#: The gain on the detail that is kept, which the scanner's filter and realignment have softened.
_RESTORED = 1.5
#: Voxels with less than this share of the brain's median attenuation are not scored.
_LEAST_ATTENUATION = 0.3
#: The share of synthetic brains that are patients', their ventricles and most atrophy in ml.
_PATIENT_SHARE, _VENTRICLES, _MOST_ATROPHY = 0.5, (40, 150), 60


@dataclass(frozen=True, eq=False)
class TrainingHead:
    """A head to train DiffSR on: one shell, at ``b_value`` s/mm², as ``channels`` (X, Y, Z, 7).

    The channels are log b0, then −log(S/S0) in harmonics of orders 0 and 2, in voxel axes.
    ``layers`` (X, Y, Z, 3) are the shares of brain, and of the fat and muscle that a sequence
    without fat suppression would show around it. The network never sees millimetres, so a coarse
    scan serves as a fine one of a small head.
    """

    name: str
    channels: np.ndarray
    layers: np.ndarray
    mask: np.ndarray
    b_value: float

    @cached_property
    def voxels(self) -> np.ndarray:
        """The indices (V, 3) in the head's own arrays of up to 2,000 evenly taken brain voxels."""
        indices = np.argwhere(self.mask)
        return indices[:: len(indices) // 2000 + 1].copy()

    @cached_property
    def levels(self) -> Levels:
        """The median log b0 of the head's tissue, and its −log(S/S0) averaged over directions."""
        return Levels.of(self.channels[self.mask])


def real_heads(name: str, scan: Scan) -> list[TrainingHead]:
    """A DiffSR training head for each shell that determines a tensor, denoised and realigned.

    Raises `InputError` if there is no such shell, or if the scan's voxels are far from cubes.
    """
    sizes = scan.grid.voxel_size
    if sizes.max() > _ISOTROPY * sizes.min():
        raise InputError(name, "its voxels are far from cubes", "Exclude it from training")
    if not scan.gradients.tensor_shells:
        raise InputError(name, "no shell has 6 well spread directions", "Exclude it from training")
    mask = brain_mask(scan)
    scan = denoise(scan, mask)
    heads = list(_heads(name, affine(scan, mask).apply(scan), mask))
    for head in heads:
        head.channels[..., 2:] = clean_anisotropy(head.channels, head.mask)
    return heads


def synthetic_head(seed: int, peaks: Path | None = None) -> TrainingHead:
    """A random synthetic brain to train DiffSR on, with voxels of 2 to 2.6 mm.

    ``peaks`` is a file of a population's fibre directions, which the brain then takes. Some brains
    have the large ventricles and wide sulci of old age or of hydrocephalus.
    """
    rng = np.random.default_rng(seed)
    brain = synthetic_brain(seed, rng.uniform(2.0, 2.6))
    if peaks:
        brain = with_template_fibres(brain, FibreTemplate.read(peaks), rng)
    head: Head = brain
    if rng.random() < _PATIENT_SHARE:
        condition = Condition(log_uniform(rng, *_VENTRICLES), rng.uniform(0, _MOST_ATROPHY))
        head = condition.given_to(Patient.of(brain, brain.anatomy.mni))
    gradients = ulf_gradients(12, 1000)
    scan = Scan(head.signal(gradients), head.grid.affine, gradients)
    return next(_heads(f"synthetic-{seed}", scan, head.mask))


def clean_anisotropy(channels: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The order-2 harmonics (X, Y, Z, 5) of DiffSR channels (X, Y, Z, 7), denoised.

    Noise raises grey matter's FA. A local Wiener filter keeps fine detail by 1 − noise power / its
    own power nearby. The noise power is estimated within the ``mask`` (X, Y, Z).
    """
    weighted = np.exp(channels[..., :1] - channels[..., 1:2])
    # On the signal's own scale, noise is the same everywhere.
    anisotropy = weighted * channels[..., 2:]
    smooth_weighted, smooth = (
        ndimage.gaussian_filter(image, _DETAIL, axes=(0, 1, 2)) for image in (weighted, anisotropy)
    )
    smooth /= smooth_weighted
    detail = channels[..., 2:] - smooth
    power = ndimage.gaussian_filter(np.sum((weighted * detail) ** 2, axis=-1), _POOLING)
    noise = np.percentile(power[mask], _NOISE_PERCENTILE)
    return smooth + _RESTORED * detail * (1 - noise / power.clip(1e-12)).clip(0)[..., None]


def _heads(name: str, scan: Scan, mask: np.ndarray) -> Iterator[TrainingHead]:
    box = bounding_box(mask, _MARGIN)
    signal = scan.data[box] / np.median(scan.mean_b0[mask])
    gradients: Gradients = scan.gradients.rotated(nearest_rotation(scan.affine[:3, :3]).T)
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    around = random_surroundings(mask[box], scan.grid.cropped(box), rng)
    fat = around.fat + around.marrow + around.orbital_fat
    layers = np.stack([mask[box], fat, around.muscle], axis=-1, dtype=np.float32)
    # Masks cut the brain's edge at different depths, so the network must know a little beyond it.
    brain = ndimage.binary_dilation(mask[box])
    for b_value, shell in gradients.tensor_shells.items():
        volumes = np.concatenate([np.flatnonzero(gradients.is_b0), shell])
        channels = np.log(signal[..., volumes].clip(FLOOR)) @ analysis(gradients[volumes]).T
        # Where there is no signal to attenuate, FA means nothing.
        attenuated = channels[..., 1] > _LEAST_ATTENUATION * np.median(channels[brain, 1])
        yield TrainingHead(name, channels, layers, brain & attenuated, b_value)
