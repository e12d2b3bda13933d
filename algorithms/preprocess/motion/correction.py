"""Motion correction from coarse to fine, and the one resampling that ends it."""

from collections import ChainMap
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ...dwi.scan import Scan
from ...threads import thread_map
from .alignment import align_within, offset_between
from .lattice import Lattice, Region, Warp, interpolate
from .level import Level

#: Points within the brain on the finest lattice. For an adult they lie 3.4 mm apart.
_POINTS = 36_000
_WARP_DEGREE = 6
#: The spacing of each lattice over that of the finest, and the highest degree fitted on it.
_SCHEDULE = ((4, 0), (2, 2), (1, _WARP_DEGREE))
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
    """Each volume's warp from the first b0, with a distortion of up to ``degree``."""
    volumes = np.moveaxis(scan.data, 3, 0) / scan.mean_b0[mask].mean()
    spacing = (mask.sum() * scan.grid.voxel_volume / _POINTS) ** (1 / 3)
    indices = [np.flatnonzero(scan.gradients.is_b0), *scan.gradients.shells.values()]
    shells = [dict.fromkeys(shell.tolist(), Warp.identity()) for shell in indices]
    for scale, highest in _SCHEDULE:
        level = Level(volumes, mask, region, scale * spacing, max(min(degree, highest), 1))
        shells = _aligned(level, shells, deform=min(degree, highest) > 0, last=scale == 1)
    warps = ChainMap(*shells)
    return [warps[volume] for volume in range(len(volumes))]


def _aligned(
    level: Level, shells: list[dict[int, Warp]], deform: bool, last: bool
) -> list[dict[int, Warp]]:
    """Align each shell within itself, then to the b0 or else to the weighted shells below it."""
    terms = len(level.lattice.polynomials.powers)
    done: list[dict[int, Warp]] = []
    for shell in shells:
        shell = {volume: warp.with_terms(terms) for volume, warp in shell.items()}
        shell, variances = align_within(level, shell, deform)
        if _DEBUG and variances is not None: print(np.sqrt(variances[:, [i for i in [1, 4, 10, 20, 35, 56] if i<terms]]).round(3).tolist())
        if done:
            # The mean of independent distortions varies less than each of them does.
            shared = _COMMON * variances / len(shell) if last and variances is not None else None
            fixed = dict(ChainMap(*(done[1:] or done)))
            offset = offset_between(level, shell, fixed, shared, trust_rim=not last)
        else:
            offset = shell[min(shell)].inverse()
        done.append({volume: warp.after(offset) for volume, warp in shell.items()})
    return done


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
