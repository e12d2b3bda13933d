"""The mutual information of two images, as a smooth function of where they are sampled."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy import ndimage
from torch.nn.functional import grid_sample

from ..dwi.grids import Grid
from ..numerics.descent import as_tensor

# These values were chosen on benchmarks/field_checks.py.
_BINS = 24
#: The σ in mm beyond which brightness is the coil's.
_SHADING = 12.0
#: In mm. It puts rotations on the scale of translations.
HEAD_RADIUS = 70.0


def mutual_information(one: torch.Tensor, other: torch.Tensor) -> torch.Tensor:
    """The mutual information in nats of two images' values (P,), which run from 0 to about 1."""
    joint = _binned(one).T @ _binned(other) / len(one) + 1e-9
    return torch.sum(joint * (joint / joint.sum(0) / joint.sum(1, keepdim=True)).log())


def maximise(score: Callable[[], torch.Tensor], free: Sequence[torch.Tensor], steps: int) -> None:
    """Maximise a score by up to ``steps`` L-BFGS iterations, changing ``free`` tensors in place.

    The search also stops once the score changes by less than 10⁻⁶.
    """
    search = torch.optim.LBFGS(
        free, max_iter=steps, tolerance_change=1e-4, line_search_fn="strong_wolfe"
    )

    def cost() -> torch.Tensor:
        search.zero_grad()
        value = -100 * score()
        value.backward()
        return value

    search.step(cost)


def sampled(images: torch.Tensor, grid: Grid, points: torch.Tensor) -> torch.Tensor:
    """The trilinear samples (C, P) of images (C, X, Y, Z), at points (P, 3) in world RAS+ mm.

    Beyond the grid, the values at its faces hold.
    """
    inverse = as_tensor(np.linalg.inv(grid.affine))
    voxels = points @ inverse[:3, :3].T + inverse[:3, 3]
    places = ((2 * voxels + 1) / as_tensor(np.array(grid.shape)) - 1).flip(-1)
    found = grid_sample(images[None], places[None, None, None], "bilinear", "border", False)
    return found[0, :, 0, 0]


def rigid_move(pose: torch.Tensor, centre: np.ndarray) -> torch.Tensor:
    """The rigid (4, 4) transform of a pose (6,): a translation, and a rotation about ``centre``.

    All are in world mm: the rotation vector is in radians times a head radius of 70 mm.
    """
    generator = torch.linalg.cross(torch.eye(3), pose[3:].expand(3, 3) / HEAD_RADIUS)
    turn = torch.linalg.matrix_exp(generator)
    point = as_tensor(centre)
    return torch.cat(
        [torch.column_stack([turn, point + pose[:3] - turn @ point]), torch.eye(4)[3:]]
    )


def points_near(
    near: np.ndarray, grid: Grid, count: int, weights: np.ndarray | None = None
) -> np.ndarray:
    """Up to ``count`` random points (P, 3) in world RAS+ mm, within the mask ``near`` (X, Y, Z).

    ``weights`` (V,) are the relative chances of the mask's voxels. The points lie off the voxels'
    centres, so that any interpolation blurs them alike. Those beyond the grid's outermost centres
    are dropped.
    """
    rng = np.random.default_rng(0)
    voxels = rng.choice(
        np.argwhere(near), count, p=None if weights is None else weights / weights.sum()
    )
    points = grid.to_world(voxels + rng.uniform(-0.5, 0.5, voxels.shape))
    return points[within(grid, points)]


def within(grid: Grid, points: np.ndarray) -> np.ndarray:
    """Whether world points (..., 3) lie between a grid's outermost voxel centres."""
    voxels = grid.to_voxels(points)
    return np.asarray(np.all((voxels >= 0) & (voxels <= np.array(grid.shape) - 1), axis=-1))


def evened(image: np.ndarray, brain: np.ndarray, grid: Grid) -> np.ndarray:
    """An image (X, Y, Z) divided by its local mean within the mask ``brain``, to remove shading.

    The mean is Gaussian, with a σ of 12 mm. The result is near 1 in the brain.
    """
    sums, share = (
        ndimage.gaussian_filter(each * brain, _SHADING / grid.voxel_size)
        for each in (image, np.float32(1))
    )
    return image * (share + 1e-4) / (sums + 1e-4 * np.median(image[brain]))


def _binned(values: torch.Tensor) -> torch.Tensor:
    """Soft histogram memberships (P, 25) of values (P,), for bins that run from 0 to 1.1.

    Each row is a Gaussian over the nearest bins, and sums to 1.
    """
    distances = values.clamp(0, 1.1)[:, None] * _BINS / 1.1 - torch.arange(_BINS + 1.0)
    return torch.softmax(-(distances**2), dim=1)
