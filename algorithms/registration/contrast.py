"""Images that look alike in every scan and in the atlas, whatever the bias field and b-value."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..dwi.fluid import fluid_share
from ..dwi.grids import Grid, bounding_box
from ..dwi.sampling import FWHM_PER_SIGMA, resample, resample_mask
from ..dwi.scan import Scan
from ..dwi.tensor import fit_tensor
from ..errors import ProcessingError
from ..preprocess.flattening import flatten
from .atlas import FLUID, Atlas

#: The voxel size (mm) at which scans are compared with the atlas: the 64 mT research protocol's.
RESOLUTION = 3.5
#: The order of the last axis of `Contrast.images`.
OUTLINE, TISSUE, ANISOTROPY, COMPARABLE = range(4)

# These values were chosen by hand.
#: Fluid that holds a ball of this radius (mm) is a cavity or a swollen ventricle.
_CAVITY_RADIUS = 9.0
#: The thickness (mm) of the wall that is ignored with a cavity.
_WALL = 6.0
#: The margin (mm) around the brain that cropping keeps.
_MARGIN = 14.0
#: A mask with fewer voxels of `RESOLUTION` is no brain.
_FEWEST_VOXELS = 500
#: Narrow sulci hold little more fluid than this, and they help to place the cortex.
_LEAST_FLUID = 0.05
#: Thick fluid is a cavity if this share of it lies within this many mm of the brain's surface.
_OPEN, _MANTLE = 0.02, 6.0
#: Or if it stays this far (mm) from the brain's middle.
_CENTRAL = 25.0


@dataclass(frozen=True, eq=False)
class Contrast:
    """The images by which a brain is registered, which no bias field or b-value changes much.

    ``images`` (X, Y, Z, 4) are the brain's outline, the share that is not fluid, FA, and a mask.
    The mask is the brain without its cavities, which no atlas could match.
    """

    images: np.ndarray
    grid: Grid

    @classmethod
    def of_atlas(cls, atlas: Atlas) -> "Contrast":
        """The atlas's four registration images, on its own grid.

        They are the probabilities of brain and of tissue, the expected FA, and the brain again as
        the mask of what is compared.
        """
        tissue = atlas.brain - atlas.tissues[..., FLUID]
        return cls(np.stack([atlas.brain, tissue, atlas.fa, atlas.brain], axis=-1), atlas.grid)

    @classmethod
    def of_scan(cls, scan: Scan, mask: np.ndarray) -> "Contrast":
        """A scan's four registration images: brain mask, tissue share, FA and mask of comparison.

        The scan and its ``mask`` (X, Y, Z) should be at the atlas's resolution of 3.5 mm. Without
        a tensor, the FA image is blank.
        """
        tissue = mask - fluid_share(scan, mask, _LEAST_FLUID)
        fa = np.zeros(mask.shape)
        if scan.gradients.determines_tensor:
            # Noise and residual motion give the brain's rim an FA that no atlas has.
            depth = ndimage.gaussian_filter(mask.astype(float), 4 / scan.grid.voxel_size)
            fa = fit_tensor(flatten(scan, mask), mask, reweightings=0).fa * depth**2
        comparable = mask & ~_cavities(mask & (tissue < 0.3), mask, scan.grid)
        return cls(np.stack([mask, tissue, fa, comparable], axis=-1).astype(np.float32), scan.grid)

    @property
    def mask(self) -> np.ndarray:
        """The brain (X, Y, Z), as a boolean image."""
        return self.images[..., OUTLINE] > 0.5

    @property
    def fluid(self) -> np.ndarray:
        """The share (X, Y, Z) of each voxel that is fluid within the brain."""
        return self.images[..., OUTLINE] - self.images[..., TISSUE]

    @property
    def thick_fluid(self) -> np.ndarray:
        """The boolean mask (X, Y, Z) of swollen ventricles and cavities, with their walls."""
        return _with_walls(_cores(self.fluid > 0.7, self.grid), self.grid)

    def without(self, lesion: np.ndarray) -> "Contrast":
        """The registration images with a ``lesion`` mask (X, Y, Z) left out of the comparison.

        The lesion is filled with the rest of the brain's median, so that no blur spreads it.
        """
        images = self.images.copy()
        inside = lesion & self.mask
        images[inside] = np.median(self.images[self.mask & ~lesion], axis=0)
        images[inside, COMPARABLE] = 0
        return Contrast(images, self.grid)

    def smoothed(self, sigma: float) -> "Contrast":
        """The images blurred by a Gaussian whose ``sigma`` is in mm."""
        widths = [*sigma / self.grid.voxel_size, 0]
        return Contrast(ndimage.gaussian_filter(self.images, widths, mode="nearest"), self.grid)


def at_atlas_resolution(scan: Scan, mask: np.ndarray) -> tuple[Scan, np.ndarray]:
    """The scan and its mask (X, Y, Z), cropped around the brain and at the atlas's resolution.

    A finer scan is blurred and resampled to voxels of 3.5 mm.
    """
    size = scan.grid.voxel_size
    filled = scan.data.max(axis=-1) > 0
    mask = mask & filled
    if mask.sum() * scan.grid.voxel_volume < _FEWEST_VOXELS * RESOLUTION**3:
        raise ProcessingError("The mask holds too little signal to be a brain. Check the mask.")
    # Blank slices were not acquired, so they say nothing of where the brain ends.
    box = tuple(
        slice(max(head.start, view.start), min(head.stop, view.stop))
        for head, view in zip(
            bounding_box(mask, int(_MARGIN / size.min())), bounding_box(filled), strict=True
        )
    )
    grid = scan.grid.cropped(box)
    data = scan.data[box]
    mask = mask[box]
    if size.min() > 0.9 * RESOLUTION:
        return Scan(data, grid.affine, scan.gradients), mask
    blur = np.sqrt((RESOLUTION**2 - scan.acquired_voxel_size**2).clip(0)) / FWHM_PER_SIGMA
    coarse = grid.with_resolution(RESOLUTION)
    data = resample(ndimage.gaussian_filter(data, [*blur / size, 0]), grid, coarse)
    return Scan(data, coarse.affine, scan.gradients), resample_mask(mask, grid, coarse)


def apparent_diffusivity(scan: Scan, mask: np.ndarray) -> np.ndarray:
    """The ADC (X, Y, Z) in mm²/s of the lowest shell's mean. A common bias field cancels in it."""
    bvalue, volumes = next(iter(scan.gradients.shells.items()))
    floor = 1e-3 * scan.mean_b0[mask].mean()
    weighted = scan.data[..., volumes].mean(axis=-1)
    return np.log(scan.mean_b0.clip(floor) / weighted.clip(floor)) / bvalue


def _cavities(fluid: np.ndarray, brain: np.ndarray, grid: Grid) -> np.ndarray:
    """The mask (X, Y, Z) of thick bodies of fluid and their walls, but not of the ventricles.

    ``fluid`` and ``brain`` are masks on ``grid``. A body counts if it reaches the brain's surface,
    or lies far from its centre.
    """
    labels, count = ndimage.label(_cores(fluid, grid))
    found = np.zeros_like(brain)
    for label in range(1, count + 1):
        body = _with_walls(labels == label, grid)
        depths = ndimage.distance_transform_edt(brain, grid.voxel_size)[body & fluid]
        offsets = grid.points()[body & fluid] - grid.points()[brain].mean(axis=0)
        if np.mean(depths < _MANTLE) > _OPEN or np.linalg.norm(offsets, axis=1).min() > _CENTRAL:
            found |= body
    return found


def _cores(fluid: np.ndarray, grid: Grid) -> np.ndarray:
    # Specks of seeming tissue would break a noisy body of fluid up.
    fluid = ndimage.uniform_filter(fluid.astype(np.float32), 3) > 0.5
    return ndimage.distance_transform_edt(fluid, grid.voxel_size) > _CAVITY_RADIUS


def _with_walls(cores: np.ndarray, grid: Grid) -> np.ndarray:
    if not cores.any():
        return cores
    return ndimage.distance_transform_edt(~cores, grid.voxel_size) <= _CAVITY_RADIUS + _WALL
