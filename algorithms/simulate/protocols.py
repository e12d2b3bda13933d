"""Gradient tables and fields of view: the two protocols of a 64 mT scanner, and plain shells."""

import numpy as np
from scipy.spatial.transform import Rotation

from ..dwi.gradients import Gradients
from ..dwi.grids import Grid
from ..dwi.spheres import hemisphere
from .heads import Head, brain_centre

#: Voxel sides in mm, of the protocols of `ulf_gradients` and `clinical_gradients`.
RESEARCH_VOXEL, CLINICAL_VOXEL = (3.5, 3.5, 3.5), (2.4, 2.4, 6.0)
#: The field of view in mm: 56×64×52 voxels of the research protocol.
_VIEW = (196, 224, 182)


def ulf_gradients(directions: int = 9, b_value: float = 700.0) -> Gradients:
    """The gradient table of the 64 mT research protocol, at a b-value in s/mm².

    It has ``directions`` evenly spread directions with three b0 volumes among them. Of nine
    directions, numbers 2, 5 and 8 are each followed by a b0.
    """
    after = np.round(directions * np.array([2, 5, 8]) / 9).astype(int)
    bvals = np.insert(np.full(directions, b_value), after, 0)
    return Gradients(bvals, np.insert(hemisphere(directions), after, 0, axis=0))


def clinical_gradients(directions: int = 3, b_value: float = 900.0) -> Gradients:
    """The gradient table of the 64 mT clinical protocol, at a b-value in s/mm².

    It has a b0, and up to three of the magnet's axes. More directions are spread evenly.
    """
    vectors = np.eye(3)[:directions] if directions <= 3 else hemisphere(directions)
    return Gradients(np.r_[0, [b_value] * directions], np.vstack([np.zeros(3), vectors]))


def isocentre_grid(voxel_size: float | tuple[float, ...] = RESEARCH_VOXEL) -> Grid:
    """A grid of 196×224×182 mm along the world axes, centred on the origin. Voxels are in mm."""
    sides = np.broadcast_to(voxel_size, 3)
    shape = np.round(np.divide(_VIEW, sides)).astype(int)
    affine = np.diag([*sides, 1.0])
    affine[:3, 3] = -sides * (shape - 1) / 2
    return Grid(tuple(shape.tolist()), affine)


def ulf_grid(head: Head, voxel_size: float = 3.5) -> Grid:
    """A grid of 196×224×182 mm along the world axes, centred on the brain. Voxels are in mm."""
    return isocentre_grid(voxel_size).shifted(brain_centre(head))


def shell_gradients(directions: int, *bvals: float) -> Gradients:
    """A gradient table of one b0, then evenly spread directions at each b-value in s/mm².

    The directions are rotated from shell to shell.
    """
    rotations = [Rotation.from_rotvec(np.array([0.3, 0.5, 0.7]) * k) for k in range(len(bvals))]
    shells = [rotation.apply(hemisphere(directions).copy()) for rotation in rotations]
    return Gradients(np.r_[0, np.repeat(bvals, directions)], np.vstack([np.zeros(3), *shells]))
