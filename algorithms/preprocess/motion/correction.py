"""Motion correction from coarse to fine, and the one resampling that ends it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ...dwi.grids import transform_points
from ...dwi.scan import Scan
from ...threads import thread_map
from .alignment import Level
from .lattice import Lattice, Region, Warp, interpolate
from .solver import first_variances

#: Points within the brain on the finest lattice. For an adult they lie 3.4 mm apart.
_POINTS = 36_000
_WARP_DEGREE = 6
_SCHEDULE = ((4, 6, False), (2, 5, False), (1, 3, False), (1, 6, True))
_COMMON = 1.0
_DEBUG = False


@dataclass(frozen=True, eq=False)
class MotionCorrection:
    """The aligned scan, and how the head had moved from the first b0 volume, in world RAS+."""

    scan: Scan
    #: (N, 3) mm, of the middle of the brain.
    translations: np.ndarray
    #: (N, 3) rotation vectors in degrees. Small ones are the angles about x, y and z.
    rotations: np.ndarray
    #: (N,) mm: the mean over the brain of how far a voxel was moved, distortion included.
    displacement: np.ndarray


def rigid(scan: Scan, mask: np.ndarray) -> MotionCorrection:
    return _correct(scan, mask, 0)


def affine(scan: Scan, mask: np.ndarray) -> MotionCorrection:
    return _correct(scan, mask, 1)


def nonlinear(scan: Scan, mask: np.ndarray) -> MotionCorrection:
    return _correct(scan, mask, _WARP_DEGREE)


def _correct(scan: Scan, mask: np.ndarray, degree: int) -> MotionCorrection:
    region = Region.around(mask, scan.grid)
    return resampled(scan, mask, region, estimate(scan, mask, region, degree), degree)


def estimate(scan: Scan, mask: np.ndarray, region: Region, degree: int) -> list[Warp]:
    volumes = np.moveaxis(scan.data, 3, 0) / scan.mean_b0[mask].mean()
    spacing = (mask.sum() * scan.grid.voxel_volume / _POINTS) ** (1 / 3)
    shells = [np.flatnonzero(scan.gradients.is_b0), *scan.gradients.shells.values()]
    groups = [dict.fromkeys(shell.tolist(), Warp(np.eye(4), np.zeros((3, 4)))) for shell in shells]
    for scale, iterations, deform in _SCHEDULE:
        if deform and not degree:
            continue
        level = Level(volumes, mask, region, scale * spacing, degree if deform else 1)
        for index, warps in enumerate(groups):
            variances = first_variances(level.lattice) if deform else None
            if deform:
                warps = {v: Warp(w.pose, np.zeros_like(variances)) for v, w in warps.items()}
            for _ in range(iterations if len(warps) > 1 else 0):
                warps, variances = level.align_within(warps, variances)
            if deform and _DEBUG:
                print(np.sqrt(variances[:, [1, 4, 10, 20, 35, 56][:degree]]).round(3).tolist())
            if index == 0:
                first = warps[shells[0][0]]
                offset = Warp(np.linalg.inv(first.pose), -first.distortion)
            else:
                fixed = {
                    v: w for group in groups[min(index - 1, 1) : index] for v, w in group.items()
                }
                common = None if variances is None else _COMMON * variances / len(warps)
                offset = level.offset(warps, fixed, common, 6)
            groups[index] = {
                v: Warp(w.pose @ offset.pose, w.distortion + offset.distortion)
                for v, w in warps.items()
            }
    merged = {volume: warp for group in groups for volume, warp in group.items()}
    return [merged[volume] for volume in range(len(volumes))]


def resampled(
    scan: Scan, mask: np.ndarray, region: Region, warps: list[Warp], degree: int
) -> MotionCorrection:
    lattice = Lattice(region, [np.arange(size) for size in mask.shape], max(degree, 1))
    data = np.empty_like(scan.data)

    def resample(volume: int) -> float:
        voxels = lattice.carried(warps[volume])
        image = interpolate(scan.data[..., volume], voxels, order=3).clip(0)
        if degree:
            slopes = np.array([lattice.gradient(u) for u in lattice.displacement(warps[volume])])
            image *= (1 + np.trace(slopes)).clip(0.5, 2)
        data[..., volume] = image
        moved = scan.affine[:3, :3] @ (voxels - lattice.voxels)[:, mask]
        return float(np.linalg.norm(moved, axis=0).mean())

    displacement = np.array(thread_map(resample, range(len(warps))))
    axes = region.to_world[:3, :3]
    poses = np.array([warp.pose for warp in warps])
    turns = axes @ poses[:, :3, :3] @ axes.T
    return MotionCorrection(
        Scan(data, scan.affine, scan.gradients.rotated(turns.swapaxes(1, 2))),
        poses[:, :3, 3] @ axes.T,
        Rotation.from_matrix(turns).as_rotvec(degrees=True),
        displacement,
    )
