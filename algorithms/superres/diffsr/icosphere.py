"""The 42 vertices of a once-divided icosahedron. Signals are even, so its 21 axes suffice."""

from functools import cache
from itertools import combinations

import numpy as np

from ...dwi.spheres import normalised

#: The K of Eq. 32, with the paper's value.
_NEIGHBOURS = 6


@cache
def icosphere_axes() -> np.ndarray:
    """The 21 unit axes (21, 3) through the vertices of a once-divided icosahedron.

    The 6 through its corners come first, then the 15 through the middles of its edges.
    """
    golden = (1 + np.sqrt(5)) / 2
    corners = [np.roll([0, sign, golden], shift) for sign in (1, -1) for shift in range(3)]
    edges = [
        first + np.sign(first @ second) * second for first, second in combinations(corners, 2)
    ]
    return normalised(np.array(corners + edges))


def neighbour_means() -> np.ndarray:
    """The matrix (21, 21) that averages over each icosphere axis's nearest six neighbours.

    It is the A/K of Olchanyi 2026, Eq. 32. A corner has five nearest, and then five that tie.
    Leaving those out keeps the symmetry.
    """
    closeness = np.abs(icosphere_axes() @ icosphere_axes().T) - 2 * np.eye(21)
    first_excluded = np.sort(closeness, axis=1)[:, -_NEIGHBOURS - 1, None]
    adjacent = closeness > first_excluded + 1e-9
    return (adjacent / adjacent.sum(axis=1, keepdims=True)).astype(np.float32)
