"""The flow by which tissue gives way to something that grows within it."""

import numpy as np
from scipy import fft

from .grids import Grid


def outflow(source: np.ndarray, grid: Grid, yielding: float) -> np.ndarray:
    """The curl-free flow (X, Y, Z, 3), in world RAS+ mm, of tissue pushed aside by a growth.

    ``source`` (X, Y, Z) is the relative gain in volume at each voxel. The flow's divergence equals
    it, less a compression of the tissue that makes the flow die away over ``yielding`` mm.
    """
    waves = np.ix_(
        *(
            np.pi * np.arange(n) / n / size
            for n, size in zip(grid.shape, grid.voxel_size, strict=True)
        )
    )
    potential = fft.idctn(fft.dctn(source) / (sum(k**2 for k in waves) + yielding**-2))
    slopes = np.stack(np.gradient(potential), axis=-1) @ np.linalg.inv(grid.affine[:3, :3])
    return -slopes.astype(np.float32)
