"""Running the brain mask's network on a whole scan."""

from functools import cache

import numpy as np
import torch
from nibabel import orientations
from scipy import ndimage
from skimage.filters import threshold_otsu
from torch.nn import functional

from ...dwi.grids import Grid, bounding_box
from ...dwi.sampling import FWHM_PER_SIGMA, regrid
from ...dwi.scan import Scan
from .network import FORMAT, VOXEL_SIZE, MaskNetwork, input_channels, typical_level

#: A head is lost in its view if its box fills less than this share. Chosen by hand.
_LEAST_FILLED = 0.4


def brain_logits(scan: Scan, size: float = 1.0) -> np.ndarray:
    """The log odds (X, Y, Z) that each voxel is brain.

    ``size`` is the head's length as a share of an adult's. The network sees the scan in RAS order
    and in its mirror image, so neither the order in which it is stored nor its handedness can
    matter.
    """
    to_ras = orientations.io_orientation(scan.affine)
    images = np.stack([scan.mean_b0, scan.mean_weighted], axis=-1)
    images = orientations.apply_orientation(
        images / images.max(axis=(0, 1, 2)).clip(1e-30), to_ras
    )
    grid = Grid(images.shape[:3], scan.affine @ orientations.inv_ornt_aff(to_ras, scan.grid.shape))
    seen = grid.with_resolution(size * VOXEL_SIZE)
    blur = np.sqrt(((size * VOXEL_SIZE / grid.voxel_size) ** 2 - 1).clip(0)) / FWHM_PER_SIGMA
    images = regrid(ndimage.gaussian_filter(images, blur, axes=(0, 1, 2)), grid, seen, 3)
    images = images / _level(images)
    logits = (_predicted(images) + _predicted(images[::-1])[::-1]) / 2
    from_ras = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), to_ras)
    return orientations.apply_orientation(regrid(logits, seen, grid, 1), from_ras)


def _level(images: np.ndarray) -> np.ndarray:
    """The head's brightness (2,) in the mean b0 and the mean weighted image (X, Y, Z, 2).

    A mostly empty view is cropped first, since much noisy air would pass for the head.
    """
    smooth = np.log(ndimage.gaussian_filter(images.sum(axis=-1), 2).clip(1e-2))
    box = bounding_box(smooth >= threshold_otsu(smooth.ravel()))
    head = images[box] if smooth[box].size < _LEAST_FILLED * smooth.size else images
    both = torch.from_numpy(np.moveaxis(head, 3, 0).copy())
    return typical_level(both, torch.ones(both.shape[1:])).numpy()


@torch.no_grad()
def _predicted(images: np.ndarray) -> np.ndarray:
    """The mask network's log odds of brain (X, Y, Z), from the mean b0 and mean weighted image.

    ``images`` (X, Y, Z, 2) are on the network's voxels, each divided by the head's brightness.
    """
    network = _network()
    x, y, z = images.shape[:3]
    both = torch.from_numpy(np.moveaxis(images, 3, 0).copy())
    view = torch.ones(x, y, z)
    channels = input_channels(both, view)
    padding = [extra for side in (z, y, x) for extra in (0, -side % network.stride)]
    return network(functional.pad(channels, padding)[None])[0, :x, :y, :z].numpy()


@cache
def _network() -> MaskNetwork:
    return FORMAT.load(MaskNetwork)[0]
