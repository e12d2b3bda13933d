"""The rigid move of a head between two images of one session."""

import numpy as np

from ...dwi.gradients import Gradients
from ...dwi.grids import Grid, transform_points
from ...dwi.sampling import sample
from ...dwi.scan import Scan
from .correction import rigid

#: The second round sees the parts of the head that the first brought into view.
_ROUNDS = 2


def move_between(
    fixed: np.ndarray,
    grid: Grid,
    mask: np.ndarray,
    moving: np.ndarray,
    moving_grid: Grid,
    same_contrast: bool,
) -> np.ndarray:
    """The rigid (4, 4) transform in world mm, from the head in ``fixed`` to that in ``moving``.

    ``mask`` (X, Y, Z) is the brain on the fixed image's ``grid``. Unless the images have the
    ``same_contrast``, one is first predicted from the other.
    """
    # Motion correction aligns volumes of one b-value directly, and others through their contrast.
    table = Gradients(np.array([0, 0 if same_contrast else 1000]), np.zeros((2, 3)))
    move = np.eye(4)
    for _ in range(_ROUNDS):
        points = transform_points(move, grid.points())
        seen = sample(np.ones(moving_grid.shape), moving_grid, points) > 0
        image = sample(moving, moving_grid, points, order=3).clip(0)
        image *= fixed[mask & seen].mean() / image[mask & seen].mean()
        pair = np.stack([fixed, np.where(seen, image, fixed)], axis=-1)
        move = move @ rigid(Scan(pair, grid.affine, table), mask & seen).world_pose(1)
    return move


def steady_mean(volumes: np.ndarray, grid: Grid, mask: np.ndarray) -> np.ndarray:
    """The mean (X, Y, Z) of volumes (X, Y, Z, N) of one contrast, aligned rigidly to the first.

    ``mask`` (X, Y, Z) is the brain that guides the alignment.
    """
    count = volumes.shape[3]
    if count == 1:
        return volumes[..., 0]
    scan = Scan(volumes, grid.affine, Gradients(np.zeros(count), np.zeros((count, 3))))
    return rigid(scan, mask).apply(scan).mean_b0
