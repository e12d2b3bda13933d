"""Gauss-Newton steps for a warp, under a prior whose width is learned from the scan."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from .lattice import Lattice, Warp

# These values were chosen by hand.
#: Keeps a step short along whatever the image cannot show, such as a sphere's rotation.
_RIGID_DAMPING = 1 / np.repeat([3.0, np.radians(3.0)], 3) ** 2
#: The prior's standard deviation in mm before anything is learned, for terms of degree 1.
_INITIAL_SD = 0.5
#: In mm². It keeps the prior's precision finite.
_SMALLEST_VARIANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Solution:
    """One Gauss-Newton update of a volume's warp.

    ``step`` is a translation (3,) in mm, a rotation vector (3,) in radians and, unless it is
    rigid, the changes (3K,) of the distortion's coefficients in mm. ``determined`` (3, K) says how
    far, from 0 to 1, the data and not the prior set each coefficient.
    """

    step: np.ndarray
    determined: np.ndarray


def solve(
    lattice: Lattice,
    residual: np.ndarray,
    derivatives: list[np.ndarray],
    weights: np.ndarray,
    distortion: np.ndarray,
    variances: np.ndarray | None,
) -> Solution:
    """One Gauss-Newton step for a volume's warp.

    It minimises Σ weights·(residual + derivatives·δ)² + Σ (distortion + its change)²/variances. δ
    is the displacement in mm that the step adds, and ``derivatives`` are the model image's per mm
    along each axis. All images are (X, Y, Z) on the lattice. ``distortion`` (3, K) holds the
    warp's polynomial coefficients in mm. With no prior ``variances`` (3, K), in mm², the step is
    rigid.
    """
    basis = lattice.polynomials
    blocks = np.empty((3, len(basis.powers)) * 2)
    for row, column in combinations_with_replacement(range(3), 2):
        gram = basis.gram(weights * derivatives[row] * derivatives[column])
        blocks[row, :, column] = blocks[column, :, row] = gram
    hessian = blocks.reshape(distortion.size, distortion.size)
    descent = -np.concatenate(
        [basis.project(weights * derivative * residual) for derivative in derivatives]
    )

    modes = _rigid_modes(lattice)
    if variances is None:
        normal = modes.T @ hessian @ modes + np.diag(_RIGID_DAMPING)
        return Solution(np.linalg.solve(normal, modes.T @ descent), np.zeros_like(distortion))
    precision = 1 / variances.clip(_SMALLEST_VARIANCE).ravel()
    coupling = hessian @ modes
    normal = np.block([[modes.T @ coupling, coupling.T], [coupling, hessian]])
    covariance = np.linalg.inv(normal + np.diag([*_RIGID_DAMPING, *precision]))
    step = covariance @ np.concatenate(
        [modes.T @ descent, descent - precision * distortion.ravel()]
    )
    return Solution(step, (1 - precision * covariance.diagonal()[6:]).reshape(3, -1))


def initial_variances(lattice: Lattice) -> np.ndarray:
    """Wide prior variances (3, K) in mm², for the coefficients of a warp's distortion.

    The constant term is the pose's translation, so is held at 0.
    """
    degrees = lattice.polynomials.powers.sum(axis=1)
    return np.tile((degrees > 0) * (_INITIAL_SD / degrees.clip(1)) ** 2, (3, 1))


def learned_variances(
    lattice: Lattice, warps: list[Warp], solutions: list[Solution]
) -> np.ndarray:
    """The distortion's prior variances (3, K) in mm², by MacKay's evidence update.

    They are learned from each volume's warp and its last Gauss-Newton solution. The K polynomial
    terms share one variance for each degree and axis of displacement. The variances shrink to
    nothing in an undistorted scan, and find the one axis of eddy currents.
    """
    degrees = lattice.polynomials.powers.sum(axis=1)
    alike = degrees[:, None] == degrees
    power = sum(warp.distortion**2 for warp in warps) @ alike
    determined = sum(solution.determined for solution in solutions) @ alike
    return (degrees > 0) * power / determined.clip(1e-6)


def _rigid_modes(lattice: Lattice) -> np.ndarray:
    """The six rigid moves as displacement fields, in the coefficients (3K, 6) of K polynomials.

    The columns are translations per mm along the lattice's axes, then small rotations per radian
    about them.
    """
    modes = np.zeros((3, len(lattice.polynomials.powers), 6))
    modes[:, 0, :3] = np.eye(3)
    position = np.diag(lattice.region.half_size * lattice.region.grid.voxel_size / np.sqrt(3))
    modes[:, 1:4, 3:] = np.cross(np.eye(3)[:, None], position).T
    return modes.reshape(-1, 6)
