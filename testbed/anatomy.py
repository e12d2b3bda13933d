"""Anatomical images beside a 64 mT scan of the same head, and moves between the two."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ulfdmri import Gradients, Scan
from ulfdmri.algorithms.dwi.grids import Grid, transform_points
from ulfdmri.algorithms.dwi.sampling import regrid
from ulfdmri.algorithms.preprocess.anatomy import Anatomy
from ulfdmri.algorithms.simulate import protocols
from ulfdmri.algorithms.simulate.effects import TYPICAL
from ulfdmri.algorithms.simulate.low_field import low_field_synthetic_brain, whole_head
from ulfdmri.algorithms.simulate.relaxation import TissueContrast, low_field_contrast
from ulfdmri.algorithms.simulate.scanner import acquire

T2_WEIGHTED = TissueContrast(grey=1.2, fluid=2.6, fat=1.3, muscle=0.45)


def scan_and_t2w(seed, voxel_size=2.0):
    """A typical 64 mT scan without motion, its brain, and a shaded T2w with 5 mm slices."""
    low, t2 = (
        whole_head(low_field_synthetic_brain(seed, contrast, voxel_size), contrast, seed)
        for contrast in (low_field_contrast(), T2_WEIGHTED)
    )
    effects = replace(TYPICAL, motion=0, magnet=seed)
    made = acquire(low, effects, seed, protocols.ulf_gradients(), protocols.ulf_grid(low))
    rng, grid = np.random.default_rng(seed), t2.grid.near_size(np.array([1.6, 1.6, 5]))
    image = t2.signal(Gradients([0], np.zeros((1, 3))))[..., 0]
    image /= image[t2.white_matter].mean()
    image = regrid(ndimage.gaussian_filter(image, [0, 0, 1.8 / voxel_size]), t2.grid, grid, 1)
    image *= np.exp(grid.points() @ rng.normal(0, 0.0015, 3))
    image = np.hypot(image + rng.normal(0, 0.08, grid.shape), rng.normal(0, 0.08, grid.shape))
    return made.scan, made.mask, Anatomy(Path("T2w"), image.astype("f4"), grid)


def as_a_scan(anatomy: Anatomy):
    """A real image in voxels of 3.5 mm, which stands in for a scan, and its head's inner part."""
    grid = anatomy.grid.near_size(np.maximum(anatomy.grid.voxel_size, 3.5))
    blurred = ndimage.gaussian_filter(anatomy.image, 1.3 / anatomy.grid.voxel_size)
    image = regrid(blurred, anatomy.grid, grid, 1)
    table = Gradients([0, 700], np.zeros((2, 3)))
    scan = Scan(np.stack([image, 0.6 * image], axis=-1), grid.affine, table)
    head = ndimage.binary_fill_holes(
        ndimage.binary_closing(image > 0.3 * image[image > image.mean()].mean(), iterations=2)
    )
    return scan, ndimage.distance_transform_edt(head, grid.voxel_size) > 16


def random_move(rng, centre, millimetres=20, degrees=20):
    """(4, 4): between half and all of the given shift and turn, in any direction."""
    shift, turn = (
        each / np.linalg.norm(each) * rng.uniform(0.5, 1) for each in rng.normal(size=(2, 3))
    )
    move = np.eye(4)
    move[:3, :3] = Rotation.from_rotvec(degrees * turn, degrees=True).as_matrix()
    move[:3, 3] = centre + millimetres * shift - move[:3, :3] @ centre
    return move


def moved(anatomy: Anatomy, move):
    return replace(anatomy, grid=Grid(anatomy.grid.shape, move @ anatomy.grid.affine))


def distance(one, other, points):
    """The mean mm between where two moves take some points."""
    apart = transform_points(one, points) - transform_points(other, points)
    return float(np.linalg.norm(apart, axis=1).mean())
