"""Tractometer scores (after Côté et al. 2013) of a tractogram, against bundles of known course."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.tracts.selection import voxel_indices

#: An end, or any point of a valid streamline, may lie this far (mm) outside its tube.
TOLERANCE = 4.0


@dataclass(frozen=True, eq=False)
class TrueBundle:
    """A tube of ``radius`` mm around a dense ``centre_line`` (P, 3), and its ``mask``."""

    centre_line: np.ndarray
    radius: float
    mask: np.ndarray


@dataclass(frozen=True)
class TractometerScore:
    """``valid``, ``invalid`` and ``unconnected`` are shares of the streamlines, and sum to 1.

    ``overlap`` is the share of a true bundle's voxels that its valid streamlines reach, and
    ``overreach`` the voxels that they reach outside it, as a share of the same volume. Both are
    means over all true bundles.
    """

    valid_bundles: int
    invalid_bundles: int
    valid: float
    invalid: float
    unconnected: float
    overlap: float
    overreach: float


def tractometer(
    streamlines: Sequence[np.ndarray], bundles: Sequence[TrueBundle], grid: Grid
) -> TractometerScore:
    """Score streamlines (P, 3) in world millimetres, whose steps are shorter than a voxel.

    A valid streamline joins the two mouths of one tube and stays in it. Any other that joins two
    mouths is invalid. A bundle is a pair of mouths with at least one streamline, so the counts of
    bundles grow with the size of the tractogram.
    """
    gaps = _gaps(np.array([points[[0, -1]] for points in streamlines]), bundles)
    owner = _owners(streamlines, gaps <= TOLERANCE, bundles)
    gaps = gaps.reshape(len(streamlines), 2, -1)
    mouths = np.sort(gaps.argmin(axis=2))
    joined = (gaps.min(axis=2) <= TOLERANCE).all(axis=1) & (mouths[:, 0] != mouths[:, 1])
    invalid = joined & (owner < 0)
    false_pairs = mouths[invalid & (mouths[:, 0] // 2 != mouths[:, 1] // 2)]

    overlap, overreach = [], []
    for index, bundle in enumerate(bundles):
        reached = np.zeros(grid.shape, bool)
        for number in np.flatnonzero(owner == index):
            reached.flat[voxel_indices(streamlines[number], grid)] = True
        overlap.append(np.sum(reached & bundle.mask) / bundle.mask.sum())
        overreach.append(np.sum(reached & ~bundle.mask) / bundle.mask.sum())

    return TractometerScore(
        valid_bundles=len(np.unique(owner[owner >= 0])),
        invalid_bundles=len(np.unique(false_pairs, axis=0)),
        valid=float(np.mean(owner >= 0)),
        invalid=float(np.mean(invalid)),
        unconnected=float(np.mean(~joined & (owner < 0))),
        overlap=float(np.mean(overlap)),
        overreach=float(np.mean(overreach)),
    )


def _gaps(tips: np.ndarray, bundles: Sequence[TrueBundle]) -> np.ndarray:
    """How far tips (S, 2, 3) lie outside each mouth: (S, 2 tips, bundles, 2 mouths)."""
    gaps = [
        np.linalg.norm(tips[:, :, None] - bundle.centre_line[[0, -1]], axis=-1) - bundle.radius
        for bundle in bundles
    ]
    return np.stack(gaps, axis=2)


def _owners(
    streamlines: Sequence[np.ndarray], near: np.ndarray, bundles: Sequence[TrueBundle]
) -> np.ndarray:
    """The bundle of each valid streamline, or −1. Where tubes share mouths, the nearest wins."""
    joins = (near[:, 0] & near[:, 1, :, ::-1]).any(axis=-1)
    distance = np.full(joins.shape, np.inf)
    for index, bundle in enumerate(bundles):
        tube = KDTree(bundle.centre_line)
        for number in np.flatnonzero(joins[:, index]):
            radial = tube.query(streamlines[number])[0]
            if radial.max() <= bundle.radius + TOLERANCE:
                distance[number, index] = radial.mean() / bundle.radius
    return np.where(np.isfinite(distance).any(axis=1), distance.argmin(axis=1), -1)
