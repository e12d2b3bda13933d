"""The compiled inner loop of tracking. Positions are in voxel coordinates, as float32.

Directions are numbered from 0 to 2D − 1: direction d + D is the opposite of d, on the same axis.
"""

from typing import NamedTuple

import numpy as np

from ..numerics.compiled import compiled


class Terrain(NamedTuple):
    """The arrays from which the tracking loop draws each step, among 2D directions on D axes.

    ``weights`` (R, D) holds sharpened FOD amplitudes. ``rows`` (X, Y, Z) gives each voxel's row of
    it, and row 0 is blank. ``steps`` (2D, 3) is one step along each direction, in voxels. After a
    step along d, the next may be along the first ``cone_sizes[d]`` of ``cones[d]``. ``affine``
    (3, 4) leads from voxels to world RAS+ mm.
    """

    rows: np.ndarray
    weights: np.ndarray
    steps: np.ndarray
    cones: np.ndarray
    cone_sizes: np.ndarray
    affine: np.ndarray


class Rules(NamedTuple):
    """The rules by which a streamline is grown and stopped, and then kept or dropped.

    It stops where ``support`` (X, Y, Z), interpolated, falls below 1. ``flags`` (X, Y, Z) has a
    bit for each region. A streamline is kept if the bits that it touches are exactly ``required``,
    and it has from ``fewest`` to ``most`` points. If ``deterministic``, each step takes the
    direction of greatest weight.
    """

    support: np.ndarray
    flags: np.ndarray
    required: int
    fewest: int
    most: int
    deterministic: bool


def _uniform(state: np.ndarray) -> np.float32:
    """The next number in [0, 1) of the SplitMix64 generator with this state (1,)."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = state[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.float32(z >> np.uint64(40)) * np.float32(2.0**-24)


def _draw(chances: np.ndarray, count: int, state: np.ndarray, largest: bool) -> int:
    """Draw an index below ``count`` in proportion to ``chances``, or take the ``largest``.

    It is −1 if all the chances are zero. ``state`` (1,) is the random generator's, and is
    advanced.
    """
    total = np.float32(0)
    best = 0
    for index in range(count):
        total += chances[index]
        if largest and chances[index] > chances[best]:
            best = index
    if total <= 0:
        return -1
    if largest:
        return best
    left = _uniform(state) * total
    for index in range(count):
        if chances[index] > 0:
            best = index
            left -= chances[index]
            if left < 0:
                break
    return best


@compiled(_uniform, _draw)
def grow(
    terrain: Terrain, rules: Rules, seeds: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Grow streamlines, and return the kept ones' points (P, 3) in world mm and point counts (S,).

    The ``seeds`` (N, 3) are voxel coordinates. Each has its own generator's state among ``states``
    (N,), so that no streamline depends on another. Each step is drawn from the terrain's weights,
    interpolated trilinearly, within a cone around the step before.
    """
    rows, weights, steps, cones, cone_sizes, affine = terrain
    support, flags, required, fewest, most, deterministic = rules
    axes = weights.shape[1]
    nx, ny, nz = rows.shape
    one = np.float32(1)
    points, counts = np.empty((len(seeds) * most, 3), np.float32), np.empty(len(seeds), np.int64)
    # The first half grows downward from the middle of the path, and the second upward.
    path, chances = np.empty((2 * most + 1, 3), np.float32), np.empty(axes, np.float32)
    corners, shares = np.empty(8, np.int32), np.empty(8, np.float32)
    state = np.empty(1, np.uint64)
    kept = 0
    filled = 0
    for seed in range(len(seeds)):
        state[0] = states[seed]
        x, y, z = seeds[seed, 0], seeds[seed, 1], seeds[seed, 2]
        first = _draw(weights[rows[int(x + 0.5), int(y + 0.5), int(z + 0.5)]], axes, state, False)
        if first < 0:
            continue
        touched = 0
        low = most
        high = most
        for sense in (-1, 1):
            x, y, z = seeds[seed, 0], seeds[seed, 1], seeds[seed, 2]
            place, direction = most, first
            while high - low < most and min(x, y, z, nx - 1 - x, ny - 1 - y, nz - 1 - z) > -0.5:
                i, j, k = int(x + one) - 1, int(y + one) - 1, int(z + one) - 1
                u = x - np.float32(i)
                v = y - np.float32(j)
                w = z - np.float32(k)
                level = 0.0
                for corner in range(8):
                    a = corner >> 2
                    b = corner >> 1 & 1
                    c = corner & 1
                    voxel = (
                        min(max(i + a, 0), nx - 1),
                        min(max(j + b, 0), ny - 1),
                        min(max(k + c, 0), nz - 1),
                    )
                    share = (u if a else one - u) * (v if b else one - v) * (w if c else one - w)
                    corners[corner], shares[corner] = rows[voxel], share
                    level += share * support[voxel]
                if level < 1 and place != most:
                    break
                path[place, 0], path[place, 1], path[place, 2] = x, y, z
                low = min(low, place)
                high = max(high, place)
                touched |= flags[int(x + 0.5), int(y + 0.5), int(z + 0.5)]
                if touched & ~required:
                    break
                if sense == 1 and place == most:
                    direction = (first + axes) % (2 * axes)
                else:
                    for option in range(cone_sizes[direction]):
                        axis = cones[direction, option]
                        chance = np.float32(0)
                        axis = axis - axes if axis >= axes else axis
                        for corner in range(8):
                            chance += shares[corner] * weights[corners[corner], axis]
                        chances[option] = chance
                    option = _draw(chances, cone_sizes[direction], state, deterministic)
                    if option < 0:
                        break
                    direction = cones[direction, option]
                    first = direction if place == most else first
                x, y, z = x + steps[direction, 0], y + steps[direction, 1], z + steps[direction, 2]
                place += sense
        if touched == required and fewest <= high - low + 1 <= most:
            for place in range(low, high + 1):
                for axis in range(3):
                    points[filled, axis] = affine[axis, 3]
                    for along in range(3):
                        points[filled, axis] += affine[axis, along] * path[place, along]
                filled += 1
            counts[kept] = high - low + 1
            kept += 1
    return points[:filled].copy(), counts[:kept]
