"""Estimating each volume's motion and distortion, from coarse scales to fine."""

from collections import ChainMap

import numpy as np

from ...dwi.scan import Scan
from ...numerics.splines import interpolate
from ...numerics.threads import thread_map
from ...numerics.volumes import separated
from .alignment import align_within, offset_between, shrink_offset
from .lattice import Lattice, Region, Warp
from .level import Level

# These values were chosen by hand. benchmarks/motion.py measures the result.
#: The total degree of a nonlinear warp: 84 terms for each axis.
WARP_DEGREE = 6
#: Points within the brain on the finest lattice. For an adult they lie 3.4 mm apart.
_POINTS = 36_000
#: Each lattice's spacing over that of the finest, and the highest degrees of its warp and its bias
#: field. A flexible bias field on a coarse lattice would absorb large moves.
_SCHEDULE = ((4, 0, 2), (2, 2, 4), (1, WARP_DEGREE, 7))
#: The prior variance of a shell's mean distortion over that of one volume's: for affine terms,
#: since eddy currents do not cancel over a hemisphere of directions, and for curved terms.
_SHARED_AFFINE, _SHARED_CURVED = 0.3, 0.03
#: The most volumes that vote on the mask, and the share of them that a voxel needs.
_MOST_VOTERS, _MAJORITY = 16, 0.7
#: Below this b-value (s/mm²) fluid can match tissue, so no other shell is aligned to such a one.
_MIN_REFERENCE_B = 600


def estimate(scan: Scan, mask: np.ndarray, degree: int) -> tuple[Region, list[Warp]]:
    """Estimate each volume's warp from the first b0, with polynomials up to ``degree``.

    Degree 0 is rigid, and 1 is affine. ``mask`` (X, Y, Z) is a rough one of the brain. Gives the
    brain's bounding box, and the N warps in its frame: mm from its middle along the grid's axes.
    """
    volumes = separated(scan.data)
    volumes /= scan.mean_b0[mask].mean()
    spacing = (mask.sum() * scan.grid.voxel_volume / _POINTS) ** (1 / 3)
    indices = [np.flatnonzero(scan.gradients.is_b0), *scan.gradients.shells.values()]
    shells = [dict.fromkeys(shell.tolist(), Warp.identity()) for shell in indices]
    is_reference = scan.gradients.bvals >= _MIN_REFERENCE_B
    region = Region.around(mask, scan.grid)
    for scale, highest, bias_degree in _SCHEDULE:
        fitted = min(degree, highest)
        level = Level(volumes, mask, region, scale * spacing, max(fitted, 1), bias_degree)
        shells = _aligned(level, shells, is_reference, deform=fitted > 0, last=scale == 1)
        del level
        if not highest:
            mask, region, shells = _recentred(mask, region, shells)
    warps = ChainMap(*shells)
    return region, [warps[volume] for volume in range(len(volumes))]


def _aligned(
    level: Level, shells: list[dict[int, Warp]], is_reference: np.ndarray, deform: bool, last: bool
) -> list[dict[int, Warp]]:
    """Refine the warps at one scale: within each shell, then between it and the shells below it.

    ``shells`` holds each shell's warps by volume index, with the b0 first. A shell is aligned to
    the lower shells that ``is_reference`` (N,) marks, or else to the b0. The warps stay rigid
    unless ``deform``. ``last`` marks the finest scale, where the offset between shells rests on
    the brain's interior and is shrunk by its uncertainty.
    """
    terms = len(level.lattice.polynomials.powers)
    shares = np.where(np.arange(terms) < 4, _SHARED_AFFINE, _SHARED_CURVED)
    done: list[dict[int, Warp]] = []
    for shell in shells:
        shell = {volume: warp.with_terms(terms) for volume, warp in shell.items()}
        shell, variances = align_within(level, shell, deform)
        below = [other for other in done if is_reference[min(other)]]
        fixed = dict(ChainMap(*(below or done[:1])))
        if fixed:
            shared = shares * variances if last and variances is not None else None
            offset = offset_between(level, shell, fixed, shared, trust_rim=not last)
        else:
            offset = shell[min(shell)].inverse()
        shell = {volume: warp.after(offset) for volume, warp in shell.items()}
        done.append(shrink_offset(level, shell, fixed) if fixed and last else shell)
    return done


def _recentred(
    mask: np.ndarray, region: Region, shells: list[dict[int, Warp]]
) -> tuple[np.ndarray, Region, list[dict[int, Warp]]]:
    """Move a brain mask (X, Y, Z) of the unaligned series to the first b0 volume's pose.

    ``shells`` holds each shell's warps by volume index, in the frame of ``region``. Gives the new
    mask, its bounding box, and the warps in that box's frame.
    """
    warps = list(ChainMap(*shells).values())
    lattice = Lattice.of_voxels(region, 1)
    voters = warps[:: -(-len(warps) // _MOST_VOTERS)]
    votes = np.sum(
        thread_map(lambda w: interpolate(mask, lattice.transform_points(w), 0), voters), axis=0
    )
    mask = votes >= min(_MAJORITY * len(voters), np.max(votes))
    moved = Region.around(mask, region.grid)
    change = Warp(np.linalg.inv(region.to_world) @ moved.to_world, np.zeros((3, 4)))
    shells = [
        {volume: change.inverse().after(warp).after(change) for volume, warp in shell.items()}
        for shell in shells
    ]
    return mask, moved, shells
