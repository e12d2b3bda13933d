"""Motion correction, and the one resampling that ends it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from ...dwi.grids import bounding_box
from ...dwi.scan import Scan
from ...errors import warn
from ...numerics.threads import thread_map
from .estimation import WARP_DEGREE, estimate
from .lattice import Lattice, Region, Warp, interpolate, spline_coefficients

#: A resampled value is at least this share of the trilinear one.
_LOWEST_SHARE = 0.5
#: Mean squared differences two voxels apart over those one apart: 1 for noise, 2 for sharp edges.
_LEAST_STRUCTURE = 1.15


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
    return _correct(scan, mask, WARP_DEGREE)


def resampled(
    scan: Scan, mask: np.ndarray, region: Region, warps: list[Warp], degree: int
) -> MotionCorrection:
    """Apply one warp to each volume, and turn its gradient with the head."""
    lattice = Lattice.of_voxels(region, max(degree, 1))
    data = np.empty_like(scan.data)

    def resample(volume: int) -> float:
        voxels = lattice.carried(warps[volume])
        source = np.ascontiguousarray(scan.data[..., volume])
        cubic = interpolate(spline_coefficients(source), voxels, order=3)
        # Beside bright fluid a spline rings down to zero, which no fit of log S survives.
        image = np.maximum(cubic, _LOWEST_SHARE * interpolate(source, voxels))
        data[..., volume] = image * _expansion(lattice, warps[volume]) if degree else image
        moved = scan.affine[:3, :3] @ (voxels - lattice.voxels)[:, mask]
        return float(np.linalg.norm(moved, axis=0).mean())

    displacement = np.array(thread_map(resample, range(len(warps))))
    axes = region.to_world[:3, :3]
    poses = np.array([warp.pose for warp in warps])
    turns = axes @ poses[:, :3, :3] @ axes.T
    return MotionCorrection(
        replace(scan, data=data, gradients=scan.gradients.rotated(turns.swapaxes(1, 2))),
        poses[:, :3, 3] @ axes.T,
        Rotation.from_matrix(turns).as_rotvec(degrees=True),
        displacement,
    )


def _correct(scan: Scan, mask: np.ndarray, degree: int) -> MotionCorrection:
    if not _shows_structure(scan.data[bounding_box(mask, 3)].mean(axis=-1)):
        warn("The image shows no edges by which to follow motion, so its volumes were not moved.")
        count = len(scan.gradients)
        return MotionCorrection(scan, np.zeros((count, 3)), np.zeros((count, 3)), np.zeros(count))
    return resampled(scan, mask, *estimate(scan, mask, degree), degree)


def _shows_structure(image: np.ndarray) -> bool:
    """Whether neighbours are more alike than in noise, which can be aligned anywhere at all."""
    rows = [np.moveaxis(image, axis, 0) for axis in range(3) if image.shape[axis] > 3]
    near, far = (
        sum(np.mean(np.square(row[lag:] - row[:-lag], dtype=float)) for row in rows)
        for lag in (1, 2)
    )
    return bool(far > _LEAST_STRUCTURE * near)


def _expansion(lattice: Lattice, warp: Warp) -> np.ndarray:
    """The Jacobian determinant to first order, 1 + div u, which gathers spread signal again."""
    fields = enumerate(lattice.displacement(warp))
    return np.clip(1 + sum(lattice.gradient(field)[axis] for axis, field in fields), 0.5, 2)
