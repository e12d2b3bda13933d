"""The heads that DiffSR learns from, as channels on their own grids."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from ...dwi.gradients import Gradients
from ...dwi.grids import bounding_box, nearest_rotation
from ...dwi.scan import Scan
from ...errors import InputError
from ...preprocess.mask import brain_mask
from ...preprocess.mppca import denoise
from ...simulate.brain import synthetic_brain
from ...simulate.protocols import ulf_gradients
from .channels import FLOOR, Levels, analysis

#: A scan is trained on only if its longest voxel side is at most this many times its shortest.
#: Chosen by hand.
_ISOTROPY = 1.25
#: The voxels that are kept around the brain. Chosen by hand.
_MARGIN = 10


@dataclass(frozen=True, eq=False)
class TrainingHead:
    """One shell as ``channels`` (X, Y, Z, 7), with harmonics along the grid's axes.

    The network never sees millimetres, so a coarse scan serves as a fine one of a small head.
    """

    name: str
    channels: np.ndarray
    mask: np.ndarray
    b_value: float

    @cached_property
    def voxels(self) -> np.ndarray:
        """The indices (V, 3) of about 2,000 voxels of the brain."""
        indices = np.argwhere(self.mask)
        return indices[:: len(indices) // 2000 + 1].copy()

    @cached_property
    def levels(self) -> Levels:
        """The log b0 and the mean attenuation of the head's tissue."""
        return Levels.of(self.channels[self.mask])


def real_heads(name: str, scan: Scan) -> list[TrainingHead]:
    """A head for each shell of a scan that determines a tensor, after denoising."""
    sizes = scan.grid.voxel_size
    if sizes.max() > _ISOTROPY * sizes.min():
        raise InputError(name, "its voxels are far from cubes", "Exclude it from training")
    if not scan.gradients.tensor_shells:
        raise InputError(name, "no shell has 6 well spread directions", "Exclude it from training")
    mask = brain_mask(scan)
    return list(_heads(name, denoise(scan, mask), mask))


def synthetic_head(seed: int) -> TrainingHead:
    """A random brain with up to four lesions, at a voxel size of 2 to 2.6 mm."""
    rng = np.random.default_rng(seed)
    brain = synthetic_brain(seed, rng.uniform(2.0, 2.6), lesions=int(rng.integers(5)))
    scan = brain.scan(ulf_gradients(12, 1000))
    return next(_heads(f"synthetic-{seed}", scan, brain.mask))


def _heads(name: str, scan: Scan, mask: np.ndarray) -> Iterator[TrainingHead]:
    box = bounding_box(mask, _MARGIN)
    signal = scan.data[box] / np.median(scan.mean_b0[mask])
    gradients: Gradients = scan.gradients.rotated(nearest_rotation(scan.affine[:3, :3]).T)
    # Masks cut the brain's edge at different depths, so the network must know a little beyond it.
    brain = ndimage.binary_dilation(mask[box])
    for b_value, shell in gradients.tensor_shells.items():
        volumes = np.concatenate([np.flatnonzero(gradients.is_b0), shell])
        channels = np.log(signal[..., volumes].clip(FLOOR)) @ analysis(gradients[volumes]).T
        yield TrainingHead(name, channels, brain, b_value)
