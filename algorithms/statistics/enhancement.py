"""Threshold-free cluster enhancement (Smith and Nichols 2009), exactly and not in steps.

A voxel's score is ∫ e(h)^½ · h² dh from 0 to its own |t|, where e(h) counts the voxels of its sign
that are joined to it by faces and reach the height h.
"""

import numpy as np
from scipy import ndimage

from ..numerics.compiled import compiled


class Enhancement:
    """Threshold-free cluster enhancement of the values (V,) in a ``mask`` (X, Y, Z).

    The values are in that mask's order.
    """

    def __init__(self, mask: np.ndarray) -> None:
        padded = np.pad(mask, 1)
        numbers = np.full(padded.shape, -1, np.int32)
        numbers[padded] = np.arange(padded.sum())
        shifted = [np.roll(numbers, step, axis)[padded] for axis in range(3) for step in (-1, 1)]
        self._neighbours = np.column_stack(shifted)

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """The TFCE scores (V,), never negative, of t statistics (V,). It releases the GIL."""
        t = np.ascontiguousarray(t, np.float32)
        return _scores(t, np.argsort(-np.abs(t)), self._neighbours)


def clusters(found: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
    """The voxel indices (n, 3) of each cluster of a mask ``found`` (X, Y, Z), largest first.

    A cluster's voxels are joined by faces, and have the same sign in the image ``t``.
    """
    pieces = [
        np.column_stack(indices)
        for sign in (1, -1)
        for indices in ndimage.value_indices(
            ndimage.label(found & (sign * t > 0))[0], ignore_value=0
        ).values()
    ]
    return sorted(pieces, key=len, reverse=True)


@compiled()
def _scores(t: np.ndarray, order: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """The TFCE scores (V,) of t statistics (V,), given their ``order`` by falling |t|.

    ``neighbours`` (V, 6) holds the indices of each voxel's face neighbours, or −1. Voxels join
    from the highest down, and each becomes the parent of the clusters that it joins.
    """
    count = len(t)
    root, parent = np.full(count, -1, np.int32), np.full(count, -1, np.int32)
    size = np.ones(count, np.int32)
    for voxel in order:
        root[voxel] = voxel
        for other in neighbours[voxel]:
            if other < 0 or root[other] < 0 or (t[other] > 0) != (t[voxel] > 0):
                continue
            while root[other] != other:
                root[other] = root[root[other]]
                other = root[other]
            if other != voxel:
                root[other] = parent[other] = voxel
                size[voxel] += size[other]
    scores = np.zeros(count)
    for voxel in order[::-1]:
        cubes = np.float64(abs(t[voxel])) ** 3
        if parent[voxel] >= 0:
            cubes -= np.float64(abs(t[parent[voxel]])) ** 3
            scores[voxel] = scores[parent[voxel]]
        scores[voxel] += np.sqrt(size[voxel]) * cubes / 3
    return scores
