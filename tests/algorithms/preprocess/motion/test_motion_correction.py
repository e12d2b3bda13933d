from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from shaded_head import brain
from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.grids import Grid, bounding_box, transform_points
from ulfdmri.algorithms.dwi.protocol import Protocol
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle, hemisphere
from ulfdmri.algorithms.errors import ScanWarning
from ulfdmri.algorithms.preprocess.motion.methods import MOTION
from ulfdmri.algorithms.preprocess.resampling import Sources, resample_series
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.protocols import ulf_grid
from ulfdmri.algorithms.simulate.scanner import acquire

RIGID, AFFINE, NONLINEAR = MOTION.methods.values()


def table(*bvals):
    return Gradients(np.array(bvals), hemisphere(len(bvals)))


SHORT = table(700, 0, 700, 700, 700, 0)


@cache
def coarse():
    return ulf_grid(brain(), 5.0)


def scanned(gradients=SHORT, grid=None, **effects):
    return acquire(brain(), Effects(**effects), 0, gradients, grid or coarse())


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def assert_true_poses(result, simulation, tolerance):
    """Translations within the tolerance in mm, and rotations within it in degrees."""
    middle = simulation.scan.grid.cropped(bounding_box(simulation.mask)).points().mean((0, 1, 2))
    shifts = np.array([transform_points(pose, middle) - middle for pose in simulation.poses])
    turns = Rotation.from_matrix(simulation.poses[:, :3, :3])
    assert np.abs(result.translations - shifts).max() < tolerance
    assert np.abs(result.rotations - turns.as_rotvec(degrees=True)).max() < tolerance
    return turns


def test_large_moves_are_found_under_shading_on_a_tilted_mirrored_grid():
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_rotvec([0.2, -0.3, 1.3]).as_matrix() * [1, -1, 1]
    turn[:3, 3] = [0, -18, 8]
    cube = Grid.centred((44, 44, 40), 5.0)
    grid = Grid(cube.shape, turn @ cube.affine)
    moved = scanned(grid=grid, motion=4.0, direction_gain=0.15, common_gain=0.15)
    tiny = moved.scan.with_data(1e-6 * moved.scan.data)
    result = RIGID(tiny, moved.mask)

    turns = assert_true_poses(result, moved, 0.8)
    felt = turns.inv().apply(SHORT.directions)
    assert axis_angle(result.apply(tiny).gradients.directions, felt)[~SHORT.is_b0].max() < 0.8
    points = grid.points()[moved.mask]
    true = [np.linalg.norm(transform_points(p, points) - points, axis=1) for p in moved.poses]
    assert result.displacement == pytest.approx(np.mean(true, axis=1), abs=0.6)
    assert np.allclose(result.apply(tiny).data[..., 1], tiny.data[..., 1], rtol=1e-3, atol=1e-8)


def test_a_still_scan_is_neither_moved_nor_blurred():
    still = scanned(direction_gain=0.15)
    result = NONLINEAR(still.scan, still.mask)
    assert result.displacement.max() < 0.2
    detail = [
        np.diff(scan.data, axis=0).std(axis=(0, 1, 2))
        for scan in (result.apply(still.scan), still.scan)
    ]
    assert detail[0] / detail[1] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("simpler", "method", "effect"),
    [(RIGID, AFFINE, "eddy_currents"), (AFFINE, NONLINEAR, "distortion")],
)
def test_each_method_undoes_what_the_one_before_cannot(simpler, method, effect):
    true, bent = scanned(snr=np.inf), scanned(snr=100, field_width=30, **{effect: 2.0})
    errors = [
        rms((each(bent.scan, bent.mask).apply(bent.scan).data - true.scan.data)[true.mask])
        for each in (simpler, method)
    ]
    assert errors[1] < 0.8 * errors[0]


@pytest.mark.parametrize("bvals", [(0, 1000), (0, 300, 1000, 1000, 1000, 3000, 3000, 3000)])
def test_one_direction_and_several_shells(bvals):
    moved = scanned(table(*bvals), motion=2.0, snr=40)
    assert_true_poses(RIGID(moved.scan, moved.mask), moved, 1.0)


def test_a_slab_of_thick_slices_keeps_its_edge_slices():
    slab = Grid((44, 52, 8), np.diag([4.0, 4.0, 6.0, 1.0]))
    slab.affine[:3, 3] = [-86, -120, -10]
    moved = scanned(grid=slab, motion=1.0)
    result = RIGID(moved.scan, moved.mask)
    assert_true_poses(result, moved, 0.8)
    aligned = result.apply(moved.scan)
    for edge in (0, -1):
        after, before = (s.data[:, :, edge].mean(axis=(0, 1)) for s in (aligned, moved.scan))
        assert after == pytest.approx(before, rel=0.05)
    assert aligned.data[moved.mask].min() > 0


@pytest.mark.parametrize("shape", [(1, 1, 1), (20, 20, 1), (12, 12, 12)])
def test_a_featureless_image_is_left_alone_with_a_warning(shape):
    scan = Scan(np.random.default_rng(0).normal(100, 3, (*shape, len(SHORT))), np.eye(4), SHORT)
    with pytest.warns(ScanWarning, match="no edges"):
        result = NONLINEAR(scan, np.ones(shape, bool))
    assert np.array_equal(result.apply(scan).data, scan.data) and not result.displacement.any()


@pytest.mark.parametrize(
    ("shape", "ultra_low_field", "expected"),
    [
        ((56, 64, 52), True, "nonlinear"),
        ((64, 64, 20), False, "affine"),
        ((64, 64, 5), False, "none"),
        ((8, 8, 8), True, "none"),
    ],
)
def test_auto(shape, ultra_low_field, expected):
    protocol = Protocol(Grid.centred(shape, 3.5), SHORT, ultra_low_field)
    assert MOTION.choose("auto", protocol).method == expected


def test_another_distortion_joins_the_one_interpolation():
    moved = scanned(motion=2.0)
    motion = RIGID(moved.scan, moved.mask)
    sources, shift = motion.sources(), np.reshape([0, 2, 0], (3, 1, 1, 1))
    distorted = np.roll(moved.scan.data, 2, axis=1) / 1.25
    joined = resample_series(distorted, lambda index: Sources(sources(index).voxels + shift, 1.25))
    expected = motion.apply(moved.scan).data
    assert rms((joined - expected)[moved.mask]) < 1e-3 * expected[moved.mask].mean()
