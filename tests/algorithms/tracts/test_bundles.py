import numpy as np
import pytest

from tubes import line, lobe, tube
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.spheres import normalised
from ulfdmri.algorithms.errors import ScanWarning
from ulfdmri.algorithms.tracts.bundles import track_bundles
from ulfdmri.algorithms.tracts.field import fibre_field
from ulfdmri.algorithms.tracts.regions import Ball, Box, Definition
from ulfdmri.algorithms.tracts.selection import Selector, oriented, prune
from ulfdmri.algorithms.tracts.tracker import probabilistic

GRID = Grid.centred((31, 31, 15), 2.0)
Y = np.array([0, 1.0, 0])


def slab(low, high):
    return Box(np.array([[-np.inf, low, -np.inf], [np.inf, high, np.inf]]))


RIGHT = Definition(
    "Tube",
    "R",
    ends=(slab(-22, -14), slab(14, 22)),
    through=(Ball(np.array([15, 0, 0]), 5),),
    avoid=(Ball(np.array([25, 28, 0]), 2),),
)
LEFT = RIGHT.on_the_left()


def bundles_of(fod, definitions, to_template=lambda points: points):
    tracker = probabilistic(fibre_field(fod, GRID, fod.any(axis=-1)))
    return track_bundles(tracker, definitions, to_template)


def test_selection_cuts_and_turns_streamlines_and_rejects_the_rest():
    selector = Selector(RIGHT, GRID, GRID.points())
    backward, forward = line((15, 29, 0), (15, -29, 0)), line((16, -16, 0), (16, 16, 0))
    short, beside = line((15, -29, 0), (15, 5, 0)), line((0, -29, 0), (0, 29, 0))
    excluded = line((15, -29, 0), (15, 28, 0), (28, 28, 0))
    late_waypoint = line((0, -20, 0), (0, 18, 0), (15, 18, 0), (15, 0, 0))
    others = [short, beside, excluded, late_waypoint]
    cut, whole = selector.select([backward, *others, forward])
    np.testing.assert_allclose(cut[[0, -1], 1], [-22, 22], atol=1)
    np.testing.assert_allclose(selector.trunks([cut])[0][[0, -1], 1], [-13, 13], atol=1)
    assert np.array_equal(whole, forward)


def test_a_region_thinner_than_a_voxel_leaves_no_gap():
    selector = Selector(Definition("Thin", through=(slab(0.9, 1.0),)), GRID, GRID.points())
    assert len(selector.select([line((0, -9, 0), (0, 9, 0)), line((0, 5, 0), (0, 19, 0))])) == 1


def test_pruning_drops_strays_only():
    shifts = np.random.default_rng(0).uniform(-3, 3, (100, 3))
    core = [line((0, -20, 0), (0, 20, 0)) + shift for shift in shifts]
    stray = line((0, -20, 0), (18, 0, 0), (0, 20, 0))
    mixed = [points[:: (-1) ** index] for index, points in enumerate([*core, stray])]
    assert np.array_equal(prune(oriented(mixed)), core)


def test_regions_follow_the_transform_and_an_absent_bundle_is_not_found():
    fod, _ = tube(GRID, Y, centre=(5, 0, 0))
    with pytest.warns(ScanWarning, match="fewer than 50.*: Tube L\\."):
        left, right = bundles_of(fod, [LEFT, RIGHT], lambda points: points + [10, 0, 0])
    assert not left.found
    assert len(right.streamlines) > 300
    np.testing.assert_allclose(np.concatenate(right.streamlines).mean(axis=0), [5, 0, 0], atol=1)


def test_a_bundle_does_not_depend_on_the_others():
    fod = tube(GRID, Y, centre=(15, 0, 0))[0] + tube(GRID, Y, centre=(-15, 0, 0))[0]
    alone, together = bundles_of(fod, [RIGHT])[0], bundles_of(fod, [LEFT, RIGHT])[1]
    assert np.array_equal(np.concatenate(alone.streamlines), np.concatenate(together.streamlines))


def test_a_severed_bundle_is_not_found():
    fod, _ = tube(GRID, Y, centre=(15, 0, 0))
    fod[:, 19:21] = 0
    with pytest.warns(ScanWarning, match="Tube R"):
        assert not bundles_of(fod, [RIGHT])[0].found


def test_streamlines_that_cross_noise_make_no_bundle():
    axes = normalised(np.random.default_rng(0).normal(size=(*GRID.shape, 3)))
    with pytest.warns(ScanWarning, match="ran across the fibres"):
        assert not bundles_of(lobe(axes, order=4), [RIGHT])[0].found


def test_without_a_registration_nothing_is_found():
    with pytest.warns(ScanWarning, match="not registered"):
        assert not bundles_of(tube(GRID, Y, centre=(15, 0, 0))[0], [RIGHT], None)[0].found
