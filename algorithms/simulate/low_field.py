"""Heads as the 64 mT sequence shows them: dark fluid, and fat that is brighter than the brain."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..dwi.gradients import Gradients
from ..dwi.grids import Grid, unmask
from ..dwi.scan import Scan
from ..dwi.spheres import hemisphere
from ..dwi.tensor import Tensor, fit_tensor
from .brain import WATER_DIFFUSIVITY, WHITE_MATTER_LEVEL, SyntheticBrain, synthetic_brain
from .heads import Head, TensorHead
from .relaxation import TissueContrast
from .surroundings import head_margins, random_surroundings

# These values are round numbers, chosen by hand.
#: mm²/s. Fat's follows from its keeping nearly all of its signal at b=700.
FAT_DIFFUSIVITY, MUSCLE_DIFFUSIVITY = 0.03e-3, 1.5e-3
#: mm²/s. Whatever MD a real voxel has above this is put down to fluid.
_PURE_TISSUE_MD = 0.85e-3
#: The b0 of fluid over that of tissue in a 3 T scan.
_LONG_TR_FLUID = 3.5
#: Real tissue counts as grey matter below the first FA, and as white above the second.
_GREY_AND_WHITE_FA = (0.12, 0.3)
#: Lesions that are seen at low field are large. These are radii in mm.
_LESION_RADII = (8.0, 24.0)


@dataclass(frozen=True, eq=False)
class WholeHead:
    """A simulated head: a brain plus the b0 signals (X, Y, Z) of fat, muscle and eyes.

    ``margins`` are the voxels added to the brain's grid before and after each axis.
    """

    brain: Head
    margins: list[tuple[int, int]]
    fat: np.ndarray
    muscle: np.ndarray
    eyes: np.ndarray

    @property
    def grid(self) -> Grid:
        """The brain's grid with the margins added."""
        return self.brain.grid.padded(self.margins)

    @property
    def mask(self) -> np.ndarray:
        """A mask (X, Y, Z) of the brain, on the whole head's grid."""
        return np.pad(self.brain.mask, self.margins)

    @property
    def white_matter(self) -> np.ndarray:
        """A mask (X, Y, Z) of the brain's white matter, on the whole head's grid."""
        return np.pad(self.brain.white_matter, self.margins)

    def signal(self, gradients: Gradients) -> np.ndarray:
        """The noise-free signal (X, Y, Z, N) of the brain, fat, muscle and eyes."""
        rates = [FAT_DIFFUSIVITY, MUSCLE_DIFFUSIVITY, WATER_DIFFUSIVITY]
        decay = np.exp(-np.outer(rates, gradients.bvals), dtype=np.float32)
        around = np.stack([self.fat, self.muscle, self.eyes], axis=-1) @ decay
        return around + np.pad(self.brain.signal(gradients), [*self.margins, (0, 0)])


def whole_head(brain: Head, contrast: TissueContrast, seed: int = 0) -> WholeHead:
    """A simulated head made by adding a random skull, scalp, face and neck to a bare ``brain``.

    ``contrast`` gives their b0 signals relative to white matter's, which must be about 1000.
    """
    margins = head_margins(brain.mask, brain.grid)
    mask = np.pad(brain.mask, margins)
    grid = brain.grid.padded(margins)
    around = random_surroundings(mask, grid, np.random.default_rng(seed))
    images = (
        contrast.fat * (around.fat + around.marrow + around.orbital_fat),
        contrast.muscle * around.muscle,
        contrast.fluid * around.eyes,
    )
    return WholeHead(brain, margins, *(WHITE_MATTER_LEVEL * image for image in images))


def low_field_synthetic_brain(
    seed: int, contrast: TissueContrast, voxel_size: float = 2.0, lesions: int = 0
) -> SyntheticBrain:
    """A random synthetic brain without scalp or eyes, with the b0 tissue ``contrast`` given.

    ``voxel_size`` is in mm, and ``lesions`` is the number of lesions, of 8 to 24 mm in radius.
    """
    brain = synthetic_brain(
        seed, voxel_size, lesions, contrast.fluid, contrast.grey, _LESION_RADII
    )
    return replace(brain, scalp=0 * brain.scalp, water=brain.water * (brain.anatomy.eyes == 0))


def low_field_real_brain(
    head: TensorHead, contrast: TissueContrast, b_value: float = 700.0
) -> TensorHead:
    """The brain alone of a real long-TR ``head``, as tensors in a low-field tissue ``contrast``.

    Each voxel is split into tissue and fluid by its MD: exp(−b·MD) = f·exp(−b·D_water) +
    (1 − f)·exp(−b·D_tissue). Both get their new brightness, and a tensor is fitted to the
    noise-free sum at ``b_value`` in s/mm².
    """
    mask = head.mask
    voxels = Tensor(head.tensor.diffusivity[mask], np.ones(mask.sum(), np.float32))
    water, pure = np.exp(-b_value * np.array([WATER_DIFFUSIVITY, _PURE_TISSUE_MD]))
    fluid = ((pure - np.exp(-b_value * voxels.md)) / (pure - water)).clip(0, 0.98)
    table = Gradients(np.r_[0, [b_value] * 15], np.vstack([np.zeros(3), hemisphere(15)]))
    free = np.exp(-table.bvals * WATER_DIFFUSIVITY)
    tissue = ((voxels.predict(table) - np.outer(fluid, free)) / (1 - fluid[:, None])).clip(0.1, 1)

    fa = ndimage.gaussian_filter(unmask(voxels.fa, mask), 1.5 / head.grid.voxel_size)[mask]
    volume = fluid / (fluid + _LONG_TR_FLUID * (1 - fluid))
    solid = (1 - volume) * np.interp(fa, _GREY_AND_WHITE_FA, [contrast.grey, 1])
    signal = solid[:, None] * tissue + np.outer(volume * contrast.fluid, free)
    # A mask's rim holds some bone, which stays dark.
    s0 = head.tensor.s0[mask]
    signal *= WHITE_MATTER_LEVEL * (2 * s0 / np.median(s0)).clip(1e-3, 1)[:, None]
    scan = Scan(unmask(signal, mask), head.grid.affine, table)
    return replace(head, tensor=fit_tensor(scan, mask, reweightings=0))
