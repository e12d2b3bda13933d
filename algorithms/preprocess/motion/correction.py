"""Estimating how a head moved. No image changes until the `Motion` is undone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from ...dwi.grids import bounding_box
from ...dwi.scan import Scan
from ...errors import warn
from ...numerics.threads import thread_map
from ..resampling import Sources, resample_series
from .estimation import WARP_DEGREE, estimate
from .lattice import Lattice, Region, Warp

#: Mean squared differences two voxels apart over those one apart: 1 for noise, 2 for sharp edges.
#: The threshold between them was chosen by hand.
_LEAST_STRUCTURE = 1.15
#: In mm. A smaller move is within the error of its estimate. Chosen by hand.
_LEAST_MOVE = 0.1
#: Bounds on the intensity modulation. Chosen by hand.
_JACOBIAN_RANGE = (0.5, 2)


@dataclass(frozen=True, eq=False)
class Motion:
    """How the head had moved from the first b0 volume, and how each volume is distorted.

    ``warps`` has one for each volume, in the frame of the ``region``, with polynomials up to
    ``degree``. Degree 0 is rigid, and None means that the motion could not be followed.
    """

    region: Region
    warps: list[Warp]
    degree: int | None
    #: (N,) mm: the mean over the brain of how far a voxel was moved, distortion included.
    displacement: np.ndarray

    @property
    def translations(self) -> np.ndarray:
        """Each volume's translation (N, 3) of the middle of the brain, in world RAS+ mm."""
        return np.array([warp.pose[:3, 3] for warp in self.warps]) @ self.region.to_world[:3, :3].T

    @property
    def rotation_matrices(self) -> np.ndarray:
        """The head's rotation matrices (N, 3, 3) from the first b0's pose, in world RAS+."""
        axes = self.region.to_world[:3, :3]
        return axes @ np.array([warp.pose[:3, :3] for warp in self.warps]) @ axes.T

    @property
    def rotations(self) -> np.ndarray:
        """The head's rotation vectors (N, 3) from the first b0, in degrees and world RAS+.

        Small ones are the angles about x, y and z.
        """
        return Rotation.from_matrix(self.rotation_matrices).as_rotvec(degrees=True)

    @property
    def voxel_maps(self) -> np.ndarray:
        """The affines (N, 4, 4) from a voxel of the first b0 to where each volume shows it.

        Each is the volume's warp without its curved terms, in voxel coordinates.
        """
        region = self.region
        maps = []
        lever = np.sqrt(3) / (region.half_size * region.grid.voxel_size)
        for warp in self.warps:
            stretch = np.eye(4)
            stretch[:3] += np.column_stack(
                [warp.distortion[:, 1:4] * lever, warp.distortion[:, 0]]
            )
            maps.append(warp.pose @ stretch)
        return np.linalg.inv(region.from_voxels) @ np.array(maps) @ region.from_voxels

    @classmethod
    def at_rest(cls, scan: Scan, mask: np.ndarray) -> "Motion":
        """A `Motion` that leaves every volume in place, for a scan whose motion is not estimated.

        ``mask`` (X, Y, Z) is the brain, whose bounding box sets the warps' frame.
        """
        count = len(scan.gradients)
        return cls(
            Region.around(mask, scan.grid), [Warp.identity()] * count, None, np.zeros(count)
        )

    def world_pose(self, volume: int) -> np.ndarray:
        """The rigid (4, 4) transform in world mm, from the first b0's pose to a volume's."""
        frame = self.region.to_world
        return frame @ self.warps[volume].pose @ np.linalg.inv(frame)

    def select(self, kept: np.ndarray) -> "Motion":
        """The motion of only those volumes where the boolean ``kept`` (N,) is true."""
        warps = [self.warps[volume] for volume in np.flatnonzero(kept)]
        return replace(self, warps=warps, displacement=self.displacement[kept])

    def sources(self) -> Callable[[int], Sources]:
        """A function from a volume's index to how it is resampled to the first b0's pose.

        It gives the voxel coordinates (3, X, Y, Z) to sample in that volume, and the Jacobian that
        scales its intensity.
        """
        return partial(self._sources, Lattice.of_voxels(self.region, max(self.degree or 0, 1)))

    def apply(self, scan: Scan) -> Scan:
        """The scan resampled to the first b0's pose, with its gradients rotated with the head."""
        if self.degree is None or not self.displacement.any():
            return scan
        data = resample_series(scan.data, self.sources())
        return replace(
            scan,
            data=data,
            gradients=scan.gradients.rotated(self.rotation_matrices.swapaxes(1, 2)),
        )

    def _sources(self, lattice: Lattice, volume: int) -> Sources:
        warp = self.warps[volume]
        return Sources(
            lattice.transform_points(warp), _jacobian(lattice, warp) if self.degree else 1.0
        )


def rigid(scan: Scan, mask: np.ndarray) -> Motion:
    """Estimate each volume's rigid head motion, within a rough brain mask (X, Y, Z)."""
    return _estimated(scan, mask, 0)


def affine(scan: Scan, mask: np.ndarray) -> Motion:
    """Estimate each volume's head motion, and the stretch and shear of eddy currents.

    ``mask`` (X, Y, Z) is a rough one of the brain.
    """
    return _estimated(scan, mask, 1)


def nonlinear(scan: Scan, mask: np.ndarray) -> Motion:
    """Estimate each volume's head motion, eddy currents and a smooth polynomial warp.

    ``mask`` (X, Y, Z) is a rough one of the brain.
    """
    return _estimated(scan, mask, WARP_DEGREE)


def _estimated(scan: Scan, mask: np.ndarray, degree: int) -> Motion:
    if not _shows_structure(scan.data[bounding_box(mask, 3)].mean(axis=-1)):
        warn("The image shows no edges by which to follow motion, so its volumes were not moved.")
        return Motion.at_rest(scan, mask)
    region, warps = estimate(scan, mask, degree)
    lattice = Lattice.of_voxels(region, max(degree, 1))

    def displacement(warp: Warp) -> float:
        moved = scan.affine[:3, :3] @ (lattice.transform_points(warp) - lattice.voxels)[:, mask]
        return float(np.linalg.norm(moved, axis=0).mean())

    moved = np.array(thread_map(displacement, warps))
    if moved.max() < _LEAST_MOVE:
        return replace(Motion.at_rest(scan, mask), degree=degree)
    return Motion(region, warps, degree, moved)


def _shows_structure(image: np.ndarray) -> bool:
    """Whether an image (X, Y, Z) has enough structure to be aligned, and is not mere noise.

    Voxels two apart must differ clearly more than neighbours do, in mean square.
    """
    rows = [np.moveaxis(image, axis, 0) for axis in range(3) if image.shape[axis] > 3]
    near, far = (
        sum(np.mean(np.square(row[lag:] - row[:-lag], dtype=float)) for row in rows)
        for lag in (1, 2)
    )
    return bool(far > _LEAST_STRUCTURE * near)


def _jacobian(lattice: Lattice, warp: Warp) -> np.ndarray:
    """A warp's Jacobian determinant (X, Y, Z) to first order, 1 + div u, to modulate intensity."""
    fields = enumerate(lattice.displacement(warp))
    divergence = sum(lattice.gradient(field)[axis] for axis, field in fields)
    return np.clip(1 + divergence, *_JACOBIAN_RANGE)
