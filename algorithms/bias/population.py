"""The population template: where an atlas starts, and what it shrinks toward."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..dwi.grids import Grid
from ..dwi.nifti import read_image, read_peaks
from ..dwi.sampling import FWHM_PER_SIGMA, resample, sample
from ..errors import InputError
from ..registration.atlas import Atlas, load_atlas
from ..registration.contrast import RESOLUTION, Contrast
from ..registration.registration import register_contrast

# These values were chosen by hand.
#: Of an atlas, in mm.
VOXEL_SIZE = 3.0
#: The margin (mm) of its grid around the grey matter.
_MARGIN = 18.0
#: Roughly the FA of white matter, grey matter and fluid.
_TYPICAL_FA = (0.4, 0.13, 0.08)
#: The weights in the first guess of FA: of the tissue maps, and of the peaks' anisotropy.
_FA_BLEND = (0.4, 0.6)


@dataclass(frozen=True, eq=False)
class Population:
    """The population template's maps, at the resolution of an ultra-low-field scan.

    The RAS+ grid is symmetric about x = 0. ``tissues`` is (X, Y, Z, 3), and ``fa`` (X, Y, Z) a
    rough guess. ``scatter`` (X, Y, Z, 3, 3) is the mean of v·vᵀ over the fibre directions v, and
    zero where none is known.
    """

    grid: Grid
    tissues: np.ndarray
    fa: np.ndarray
    scatter: np.ndarray

    def as_atlas(self) -> Atlas:
        """The population template as an `Atlas`, for use only as a target of registration.

        It has the template's tissue probabilities and mean FA, and no fibre directions.
        """
        fa = np.repeat(self.fa[..., None], 3, axis=-1)
        blank = np.zeros_like(fa)
        return Atlas(self.grid, self.tissues, fa, 1 - fa, blank, blank[..., 0])


def read_population(
    white: Path, grey: Path, peaks: Path | None = None, in_mni: bool = True
) -> Population:
    """Read a population template from tissue probability maps and, if there are any, fibre peaks.

    All share one world space. Unless that is MNI152 (2009), they are registered to it, since
    bundles are defined there. Peaks are x, y, z per fibre in RAS+, scaled by anisotropy.
    """
    maps = [_read_fraction(path) for path in (white, grey)]
    grid = _symmetric_grid(*maps[1])
    solid = np.stack([_downsampled(image, own, grid) for image, own in maps], axis=-1)
    # Fluid is whatever else lies within the brain's hull.
    hull = ndimage.binary_fill_holes(ndimage.binary_closing(solid.sum(-1) > 0.3, iterations=3))
    if hull.mean() < 0.05:
        raise InputError(white, "the tissue maps hold no brain", "Give probability maps")
    fluid = (ndimage.gaussian_filter(hull.astype(float), 0.6) - solid.sum(axis=-1)).clip(0)
    tissues = np.concatenate([solid, fluid[..., None]], axis=-1)

    fa = tissues @ _TYPICAL_FA
    scatter = np.zeros((*grid.shape, 3, 3))
    if peaks is not None:
        scatter = _read_dyads(peaks, grid)
        values = np.linalg.eigvalsh(scatter)
        strength = np.sqrt(values[..., 2] - values[..., 1]) * hull
        if not strength.any():
            raise InputError(peaks, "no peak lies in the brain", "Give peaks in the template")
        fa = (_FA_BLEND[0] * fa + _FA_BLEND[1] * strength * fa.sum() / strength.sum()).clip(
            max=0.9
        )
        scatter /= values.sum(axis=-1).clip(1e-12)[..., None, None]
    read = Population(grid, tissues, fa, scatter)
    placed = read if in_mni else _moved_to_mni(read)
    return Population(placed.grid, *map(symmetric, (placed.tissues, placed.fa, placed.scatter)))


def symmetric(image: np.ndarray) -> np.ndarray:
    """The mean of an image (X, Y, Z, ...) and its left-right mirror image.

    The grid must be RAS+ and symmetric about x = 0. An image (X, Y, Z, 3, 3) holds tensors, which
    are reflected too.
    """
    signs = np.outer([-1, 1, 1], [-1, 1, 1]).astype(np.float32) if image.ndim == 5 else 1
    return (image + signs * image[::-1]) / 2


def _moved_to_mni(population: Population) -> Population:
    mni = load_atlas()
    grid = population.grid
    transform = register_contrast(*map(Contrast.of_atlas, (population.as_atlas(), mni)))
    points = transform.to_scan(mni.grid.points())
    flat = population.scatter.reshape(*grid.shape, 9)
    tissues, fa, flat = (
        sample(m, grid, points) for m in (population.tissues, population.fa, flat)
    )
    scatter = flat.reshape(*mni.grid.shape, 3, 3)
    known = flat.any(axis=-1)
    rotations = transform.rotations(points[known])
    scatter[known] = rotations @ scatter[known] @ rotations.mT
    return Population(mni.grid, tissues, fa, scatter)


def _read_fraction(path: Path) -> tuple[np.ndarray, Grid]:
    """Read a 3D probability map, scaled to run from 0 to 1, and its grid.

    Probabilities are often stored up to 100 or 255.
    """
    image, grid = read_image(path)
    image = np.nan_to_num(image)
    if image.size != np.prod(grid.shape) or image.max() <= 0:
        raise InputError(path, "it is not a 3D image with positive values", "Give a 3D map")
    return (image.reshape(grid.shape) / image.max()).clip(0, 1), grid


def _read_dyads(path: Path, grid: Grid) -> np.ndarray:
    peaks, own = read_peaks(path)
    dyads = (peaks.swapaxes(-1, -2) @ peaks).reshape(*own.shape, 9)
    return _downsampled(dyads, own, grid).reshape(*grid.shape, 3, 3)


def _symmetric_grid(image: np.ndarray, grid: Grid) -> Grid:
    points = grid.to_world(np.argwhere(image > 0.5))
    low, high = points.min(axis=0) - _MARGIN, points.max(axis=0) + _MARGIN
    high[0] = max(high[0], -low[0])
    low[0] = -high[0]
    result = Grid.centred(
        tuple(np.ceil((high - low) / VOXEL_SIZE).astype(int).tolist()), VOXEL_SIZE
    )
    result.affine[:3, 3] += (low + high) / 2
    return result


def _downsampled(image: np.ndarray, grid: Grid, target: Grid) -> np.ndarray:
    blur = np.sqrt((RESOLUTION**2 - grid.voxel_size**2).clip(0)) / FWHM_PER_SIGMA
    smooth = ndimage.gaussian_filter(image, blur / grid.voxel_size, axes=(0, 1, 2))
    return resample(smooth, grid, target)
