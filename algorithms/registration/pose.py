"""The affine part of the registration, found from any starting pose."""

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ..dwi.sampling import sample
from ..numerics.descent import adam, as_tensor
from .contrast import Contrast
from .similarity import Similarity

# These values were chosen by hand. benchmarks/registration.py measures the result.
#: Each round's blur (mm), spacing of samples (mm), steps, step size, and the poses that it keeps.
_ROUNDS = ((7.0, 17.0, 25, 0.07, 10), (4.0, 12.0, 30, 0.04, 1), (2.0, 7.0, 40, 0.015, 1))
#: A step of 1 in the parameters is one radian, or this many millimetres.
_HEAD_RADIUS = 70.0
#: Samples lie within this distance (mm) of the brain.
_REACH = 14.0
#: The costs of a squared change of log shape, and of log size.
_SHAPE_PENALTY, _SIZE_PENALTY = 1.0, 0.2


def find_affine(scan: Contrast, atlas: Contrast) -> np.ndarray:
    """The (4, 4) affine from the scan's world to the template's, in RAS+ mm, from any pose.

    The search starts from the 60 rotations of the icosahedron, which leave no pose further than
    45° away. All are optimised together on few samples, and the best go on to finer rounds.
    """
    centre, length = _centre_and_length(scan)
    atlas_centre, atlas_length = _centre_and_length(atlas)
    scale = atlas_length / length
    distance = ndimage.distance_transform_edt(~scan.mask, sampling=scan.grid.voxel_size)
    starts = as_tensor(Rotation.create_group("I").as_matrix())
    # The top row holds the shift, and the other three the logarithm of the linear part.
    poses = torch.zeros(len(starts), 4, 3)
    for blur, spacing, steps, step_size, kept in _ROUNDS:
        points = scan.grid.with_resolution(spacing / scale).points().reshape(-1, 3)
        points = points[sample(distance, scan.grid, points) < _REACH / scale]
        values = sample(scan.smoothed(blur / scale).images, scan.grid, points)
        similarity = Similarity(values, atlas.smoothed(blur))
        offsets = as_tensor((points - centre) * scale)
        poses, costs = _descend(poses, starts, offsets, atlas_centre, similarity, steps, step_size)
        best = costs.argsort(stable=True)[:kept]
        poses, starts = poses[best], starts[best]

    affine = np.eye(4)
    affine[:3, :3] = scale * (torch.matrix_exp(poses[0, 1:]) @ starts[0]).numpy()
    affine[:3, 3] = atlas_centre + _HEAD_RADIUS * poses[0, 0].numpy() - affine[:3, :3] @ centre
    return affine


def _descend(
    poses: torch.Tensor,
    starts: torch.Tensor,
    offsets: torch.Tensor,
    centre: np.ndarray,
    similarity: Similarity,
    steps: int,
    step_size: float,
) -> tuple[torch.Tensor, torch.Tensor]:
    def costs(poses: torch.Tensor) -> torch.Tensor:
        shift, logarithm = poses[:, :1], poses[:, 1:]
        linear = torch.matrix_exp(logarithm.contiguous()) @ starts
        points = offsets @ linear.mT + _HEAD_RADIUS * shift + as_tensor(centre)
        size = logarithm.diagonal(dim1=1, dim2=2).mean(dim=-1)
        shape = (logarithm + logarithm.mT) / 2 - size[:, None, None] * torch.eye(3)
        penalty = _SHAPE_PENALTY * shape.square().sum(dim=(1, 2)) + _SIZE_PENALTY * size**2
        return penalty - similarity(points).mean(dim=-1)

    poses = adam(lambda poses: costs(poses).sum(), poses, steps, step_size)
    return poses, costs(poses)


def _centre_and_length(contrast: Contrast) -> tuple[np.ndarray, float]:
    """The brain's centroid (3,) in world RAS+ mm, and its SD in mm along its longest axis.

    That SD measures the brain's size even if only a slab was scanned.
    """
    points = contrast.grid.points()[contrast.mask]
    return points.mean(axis=0), float(np.sqrt(np.linalg.eigvalsh(np.cov(points.T))[-1]))
