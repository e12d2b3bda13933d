"""A ball of uniform liquid in a simulated scanner."""

import numpy as np

from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.tensor import IDENTITY, Tensor
from ulfdmri.algorithms.simulate.heads import TensorHead

#: mm²/s: a PVP solution that is like tissue, and water at 22 °C.
TISSUE_LIKE, WATER = 0.7e-3, 2.1e-3


class Ball(TensorHead):
    @property
    def white_matter(self):
        return self.mask


def ball(diffusivity, radii=(92, 104, 86), voxel_size=3.0):
    """At the isocentre. The default just holds an adult's brain that is 15 mm off centre."""
    grid = Grid.centred((round(230 / voxel_size),) * 3, voxel_size)
    inside = np.linalg.norm(grid.points() / radii, axis=-1) < 1
    tensors = (diffusivity * inside[..., None] * IDENTITY).astype("f4")
    return Ball(Tensor(tensors, 1000 * inside.astype("f4")), grid, inside)
