from itertools import permutations, product

import numpy as np
import pytest
from nibabel.streamlines import ArraySequence
from scipy.spatial.transform import Rotation

from testbed.tracking_peer import dipy_streamlines
from tubes import OBLIQUE, course_error, lobe, tube
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.errors import ProcessingError, ScanWarning
from ulfdmri.algorithms.tracts import field
from ulfdmri.algorithms.tracts.field import fibre_field
from ulfdmri.algorithms.tracts.methods import TRACKERS
from ulfdmri.algorithms.tracts.selection import voxel_indices

GRID = Grid.centred((20, 20, 20), 2.5)
TILT = Rotation.from_euler("xyz", [25, -35, 50], degrees=True).as_matrix()
X = np.array([1.0, 0, 0])


def grid_with(axes, shape=(20, 20, 20)):
    affine = np.eye(4)
    affine[:3] = np.column_stack([axes, -axes @ (np.array(shape) - 1) / 2])
    return Grid(shape, affine)


def track(fod, grid, mask, count=100, name="probabilistic", seed=0, **maps):
    tracker = TRACKERS[name](fibre_field(fod, grid, mask, **maps))
    return ArraySequence(tracker.whole_brain(count, seed))


def assert_follows_the_oblique_tube(grid, name):
    # The fibres fill a ball, so no narrow mask can force the streamlines' direction.
    mask = np.linalg.norm(grid.points(), axis=-1) < 22
    streamlines = track(mask[..., None] * lobe(OBLIQUE), grid, mask, name=name)
    assert course_error(streamlines, OBLIQUE) < 7
    tips = np.concatenate([line[[0, -1]] for line in streamlines])
    assert np.mean(np.abs(np.linalg.norm(tips, axis=1) - 21) < 3.5) > 0.9


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_streamlines_follow_oblique_fibres_in_all_48_axis_orders(order):
    for signs in product((-1, 1), repeat=3):
        grid = grid_with(2.5 * np.eye(3)[:, order] * signs)
        assert_follows_the_oblique_tube(grid, "probabilistic")


@pytest.mark.parametrize("name", TRACKERS)
@pytest.mark.parametrize(
    "grid",
    [
        grid_with(2.5 * TILT),
        grid_with(TILT * [-2, 2, 5], (25, 25, 11)),
        grid_with(2.5 * TILT @ [[1, 0.2, 0], [0, 1, 0], [0, 0, 1]], (22, 20, 20)),
    ],
    ids=["tilted", "thick slices", "sheared"],
)
def test_streamlines_follow_oblique_fibres_on_awkward_grids(grid, name):
    assert_follows_the_oblique_tube(grid, name)


@pytest.mark.parametrize("name", TRACKERS)
def test_the_seed_decides_the_streamlines_and_the_threads_do_not(name, monkeypatch):
    fod, mask = tube(GRID, OBLIQUE)
    runs = []
    for threads, seed in (1, 0), (3, 0), (1, 1):
        monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
        runs.append(track(fod, GRID, mask, 1234, name, seed))
    assert [len(run) for run in runs] == [1234] * 3
    assert np.array_equal(runs[0].get_data(), runs[1].get_data())
    assert not np.array_equal(runs[0][0], runs[2][0])


@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
def test_the_scale_of_the_fod_does_not_matter(scale):
    fod, mask = tube(GRID, OBLIQUE)
    assert np.array_equal(track(fod, GRID, mask)[0], track(fod * scale, GRID, mask)[0])


def test_streamlines_go_straight_through_a_crossing():
    (first, _), (second, _) = tube(GRID, X), tube(GRID, np.array([0, 1.0, 0]))
    fod = first + second
    chords = np.abs([line[-1] - line[0] for line in track(fod, GRID, fod.any(axis=-1), 300)])
    through = chords[chords.max(axis=1) > 40]
    assert len(through) > 200
    assert 0.3 < np.mean(through.argmax(axis=1) == 0) < 0.7


@pytest.mark.parametrize(("name", "white", "other"), [("fa", 0.6, 0.05), ("md", 7e-4, 3e-3)])
def test_streamlines_stop_in_grey_matter_and_in_fluid(name, white, other):
    fod, mask = tube(GRID, X)
    values = np.where(GRID.points()[..., 0] < 10, white, other)
    assert track(fod, GRID, mask).get_data()[:, 0].max() > 20
    assert 9 < track(fod, GRID, mask, **{name: values}).get_data()[:, 0].max() < 11.3


def test_a_grid_too_large_for_memory_is_coarsened_with_a_warning(monkeypatch):
    monkeypatch.setattr(field, "_MAX_VOXELS", 3000)
    with pytest.warns(ScanWarning, match="resampled"):
        assert_follows_the_oblique_tube(GRID, "probabilistic")


def test_no_streamlines_is_a_failure():
    fod, mask = tube(GRID, X, radius=4, half_length=5)
    with pytest.raises(ProcessingError, match="Only 0 of"):
        track(fod, GRID, mask)
    with pytest.raises(ProcessingError, match="blank"):
        track(fod, GRID, ~mask)
    with pytest.raises(ProcessingError, match="white matter"):
        track(fod, GRID, mask, fa=np.zeros(GRID.shape))


def test_the_density_of_streamlines_is_that_of_dipys_tracker():
    (first, _), (second, _) = tube(GRID, X), tube(GRID, OBLIQUE)
    fibres = fibre_field(first + 0.6 * second, GRID, (first + second).any(axis=-1))
    ours = TRACKERS["probabilistic"](fibres).whole_brain(4000)
    theirs = dipy_streamlines(fibres, 4000)
    densities = [
        np.bincount(voxel_indices(np.concatenate(lines), GRID), minlength=20**3) / len(lines)
        for lines in (ours, theirs)
    ]
    passed = np.add(*densities) > 0
    assert np.corrcoef(densities[0][passed], densities[1][passed])[0, 1] > 0.97
    assert densities[0].sum() == pytest.approx(densities[1].sum(), rel=0.04)
