"""Other templates, made by bending MNI152, so that the true link to it is known."""

from dataclasses import dataclass

import numpy as np

from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.mni152 import GREY_MATTER, T1W, WHITE_MATTER, read_template
from ulfdmri.algorithms.registration.spaces import PointMap
from ulfdmri.algorithms.simulate.fields import smooth_fields

_NEWBORN = np.array([[0.72, 0, 0, 12], [0, 0.7, 0.1, -20], [0, -0.1, 0.7, 9], [0, 0, 0, 1]])


@dataclass(frozen=True)
class BentTemplate:
    """A T1w brain (X, Y, Z) and its mask, with each voxel's true place (X, Y, Z, 3) in MNI mm."""

    t1w: np.ndarray
    mask: np.ndarray
    grid: Grid
    mni: np.ndarray

    def errors(self, to_mni: PointMap) -> np.ndarray:
        """The distances in mm from the truth, at a sample of the brain's voxels."""
        points, true = (each[self.mask][::20] for each in (self.grid.points(), self.mni))
        return np.linalg.norm(to_mni(points) - true, axis=1)


def bent_template(newborn: bool) -> BentTemplate:
    """MNI152 bent by 1.5 mm RMS on each axis. A newborn's is small, with dark white matter."""
    t1w, fine = read_template(T1W)
    inside, grid = t1w > 0, fine.with_resolution(2)
    if newborn:
        t1w = 0.2 + 0.35 * read_template(WHITE_MATTER)[0] + 0.6 * read_template(GREY_MATTER)[0]
    mni = grid.points() + 1.5 * smooth_fields(grid, 3, 18.0, np.random.default_rng(0))
    mask = sample(inside, fine, mni) > 0.5
    placed = Grid(grid.shape, _NEWBORN @ grid.affine) if newborn else grid
    return BentTemplate(mask * sample(t1w * inside, fine, mni), mask, placed, mni)
