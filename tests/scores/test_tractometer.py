from dataclasses import asdict

import numpy as np
import pytest

from testbed.tractometer import TrueBundle, tractometer
from tubes import line
from ulfdmri.algorithms.dwi.grids import Grid

GRID = Grid.centred((61, 61, 31), 1.0)
WEST, EAST, SOUTH, NORTH = (-25, 0, 0), (25, 0, 0), (0, -25, 0), (0, 25, 0)


def true_bundle(*corners):
    """Its mask is two voxels thick, of which the centre line runs through one."""
    centre_line, mask = line(*corners), np.zeros(GRID.shape, bool)
    for lift in 0, 1:
        mask[tuple(np.rint(GRID.to_voxels(centre_line + [0, 0, lift])).astype(int).T)] = True
    return TrueBundle(centre_line, 2.0, mask)


def test_each_kind_of_streamline_is_counted():
    valid = [line(EAST, WEST), line(WEST, EAST) - [0, 0, 1]]
    wrong_turns = [line(WEST, (0, 0, 0), NORTH), line(NORTH, (0, 0, 0), WEST)]
    detour, stub = line(SOUTH, (0, 0, 12), NORTH), line(WEST, (0, 0, 0))
    bundles = [true_bundle(WEST, EAST), true_bundle(SOUTH, NORTH)]
    score = tractometer([*valid, *wrong_turns, detour, stub], bundles, GRID)
    assert asdict(score) == pytest.approx(
        {"valid_bundles": 1, "invalid_bundles": 1, "overlap": 0.25, "overreach": 0.25}
        | {"valid": 2 / 6, "invalid": 3 / 6, "unconnected": 1 / 6}
    )


def test_bundles_may_share_a_mouth():
    bundles = [true_bundle(WEST, EAST), true_bundle(WEST, (0, 0, 0), NORTH)]
    score = tractometer([bundle.centre_line for bundle in bundles], bundles, GRID)
    assert (score.valid_bundles, score.invalid_bundles, score.valid) == (2, 0, 1)
