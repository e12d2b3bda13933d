"""Aligning an anatomical image with a scan, whatever its contrast and its slices."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from skimage.filters import threshold_otsu

from ..dwi.grids import Grid, transform_points
from ..dwi.nifti import read_image
from ..dwi.sampling import regrid, sample
from ..dwi.scan import Scan
from ..errors import InputError, warn
from ..numerics.descent import as_tensor
from . import information as mi

# These values were chosen on benchmarks/anatomy.py.
#: Each level's blur and reach beyond the brain in mm, its points, its most steps, and how many
#: poses go on to the next. The head's outline guides the first, and the skull the others.
_LEVELS = ((4.0, 35.0, 4000, 15, 3), (2.5, 15.0, 10_000, 20, 1), (1.2, 15.0, 30_000, 20, 1))
#: The search starts from turns of this many degrees about each axis.
_TURN = 15.0
#: Detail lies between these σ, and this deep in the brain, all in mm.
_DETAIL, _DEPTH = (1.5, 4.0), 6.0
#: It correlated at over 0.5 in four images of the scan's own head, and under 0.25 in five others.
_LEAST_MATCH = 0.33
#: In mm. A finer image is reduced to this first.
_FINEST = 1.5


@dataclass(frozen=True, eq=False)
class Anatomy:
    """An anatomical ``image`` (X, Y, Z), such as a T1w, on ``grid``, from the file ``source``."""

    source: Path
    image: np.ndarray
    grid: Grid

    @classmethod
    def read(cls, path: Path) -> "Anatomy":
        """Read a file's first volume as an anatomical image.

        Raises `InputError` if it is blank.
        """
        data, grid = read_image(path)
        image = np.nan_to_num(data.reshape(*grid.shape, -1)[..., 0], posinf=0, neginf=0).clip(0)
        if not np.ptp(image):
            raise InputError(path, "the image is blank", "Convert it again")
        return cls(path, image, grid)

    def reduced(self) -> "Anatomy":
        """The anatomical image, smoothed and downsampled to voxels of about 1.5 mm or more.

        No diffusion scan shows finer detail.
        """
        size = self.grid.voxel_size
        grid = self.grid.near_size(np.maximum(size, _FINEST))
        blur = np.sqrt((grid.voxel_size**2 - size**2).clip(0) / 12) / size
        image = regrid(ndimage.gaussian_filter(self.image, blur), self.grid, grid, 1)
        return Anatomy(self.source, image, grid)


def align_anatomy(anatomy: Anatomy, scan: Scan, mask: np.ndarray) -> np.ndarray:
    """The rigid (4, 4) transform from the scan's world to the anatomical image's, in RAS+ mm.

    It maximises their mutual information. ``mask`` (X, Y, Z) is the scan's brain. Warns if their
    fine detail correlates poorly once aligned, as that of two different heads does.
    """
    anatomy = anatomy.reduced()
    grid = scan.grid
    outside = ndimage.distance_transform_edt(~mask, grid.voxel_size)
    centre = grid.to_world(np.argwhere(mask).mean(axis=0))
    b0, weighted = (mi.evened(each, mask, grid) for each in (scan.mean_b0, scan.mean_weighted))
    head = _head(anatomy)
    poses = _starts(anatomy, head, centre, grid.points()[mask][:, 2].max())
    for blur, reach, count, steps, kept in _LEVELS:
        points = mi.points_near(outside <= reach, grid, count)
        own = [ndimage.gaussian_filter(each, blur / grid.voxel_size) for each in (b0, weighted)]
        values = [sample(each, grid, points).clip(0) ** 0.5 for each in own]
        fixed = [as_tensor(each / np.percentile(each, 99.5)) for each in values]
        image = mi.evened(anatomy.image, head, anatomy.grid)
        image = ndimage.gaussian_filter(image, blur / anatomy.grid.voxel_size)
        moving = as_tensor(image[None] / np.percentile(image[head], 99.5))
        given = fixed, moving, anatomy.grid, as_tensor(points), centre
        ranked: list[tuple[float, int, torch.Tensor]] = []
        for pose in poses:
            mi.maximise(partial(_information, pose, *given), [pose], steps)
            ranked.append((-float(_information(pose.detach(), *given)), len(ranked), pose))
        poses = [pose for *_, pose in sorted(ranked)[:kept]]
        move = mi.rigid_move(poses[0].detach(), centre).double().numpy()
        if len(poses) == 1:
            # From now on, the shading is judged by the brain alone.
            seen = transform_points(np.linalg.inv(move), anatomy.grid.points())
            head = brain if (brain := sample(mask, grid, seen) > 0.5).any() else head
    if not (match := _detail_match(anatomy, move, scan, mask)) >= _LEAST_MATCH:
        warn(
            f"{anatomy.source.name} fits the scan poorly: their detail correlates at {match:.2f}. "
            "It may be of another head, or the scan too noisy or too thin to align. Check that "
            "before you use anything that was made with it."
        )
    return move


def _detail_match(anatomy: Anatomy, move: np.ndarray, scan: Scan, mask: np.ndarray) -> float:
    """How well an aligned anatomical image's detail matches the scan's, from 0 to 1.

    It is the absolute rank correlation, after band-pass filtering and deep in the brain ``mask``,
    with the mean b0 or the mean weighted image, whichever is higher. ``move`` (4, 4) leads from
    the scan's world to the anatomical image's, in RAS+ mm.
    """
    grid = scan.grid
    image = ndimage.gaussian_filter(anatomy.image, 1 / anatomy.grid.voxel_size)
    image = sample(image, anatomy.grid, transform_points(move, grid.points()))
    deep = (ndimage.distance_transform_edt(mask, grid.voxel_size) > _DEPTH) & (image > 0)
    if not deep.any():
        return 0.0
    stack = np.stack([deep, image, scan.mean_b0, scan.mean_weighted]) * deep
    fine, broad = (
        ndimage.gaussian_filter(stack, sigma / grid.voxel_size, axes=(1, 2, 3))[:, deep]
        for sigma in _DETAIL
    )
    ratios = fine / broad.clip(1e-30)
    # It takes longer to import than most scans spend here.
    from scipy import stats

    return float(np.abs(stats.spearmanr(ratios[1:] / ratios[0], axis=1)[0][0, 1:]).max())


def _head(anatomy: Anatomy) -> np.ndarray:
    """The mask (X, Y, Z) of the head, by Otsu's threshold on the log of the image.

    In the log, even a head's darkest middle stands clear of the air.
    """
    smooth = ndimage.gaussian_filter(anatomy.image, 3 / anatomy.grid.voxel_size)
    logs = np.log(smooth + 0.02 * np.percentile(smooth, 99.9))
    return ndimage.binary_fill_holes(logs > threshold_otsu(logs.ravel()))


def _starts(
    anatomy: Anatomy, head: np.ndarray, centre: np.ndarray, top: float
) -> list[torch.Tensor]:
    """Fourteen rigid poses (6,) from which to start aligning an anatomical image with a scan.

    One trusts the headers, one brings the tops of the heads together, and each is also rotated by
    ±15° about each axis. A pose is a translation in mm and a rotation vector in radians times 70
    mm. ``head`` masks the anatomical image. ``centre`` (3,) and ``top`` are the centroid and the
    highest z of the scan's brain, in world RAS+ mm.
    """
    points = anatomy.grid.to_world(np.argwhere(head))
    crown = np.percentile(points[:, 2], 99.9) - 10
    upper = points[points[:, 2] > crown - 100].mean(axis=0)
    shifts = np.zeros(3), np.r_[upper[:2] - centre[:2], crown - top]
    turns = np.radians(_TURN) * mi.HEAD_RADIUS * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    return [as_tensor(np.r_[shift, turn]).requires_grad_() for shift in shifts for turn in turns]


def _information(
    pose: torch.Tensor,
    fixed: list[torch.Tensor],
    moving: torch.Tensor,
    grid: Grid,
    points: torch.Tensor,
    centre: np.ndarray,
) -> torch.Tensor:
    move = mi.rigid_move(pose, centre)
    values = mi.sampled(moving, grid, points @ move[:3, :3].T + move[:3, 3])[0]
    return torch.stack([mi.mutual_information(each, values) for each in fixed]).mean()
