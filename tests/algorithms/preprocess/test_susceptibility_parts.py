import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.echo_planar import distorted
from testbed.echo_planar_study import MM_PER_HERTZ, Session
from ulfdmri.algorithms.dwi.phase_encoding import PhaseEncoding
from ulfdmri.algorithms.preprocess.susceptibility.distortion import LEAST_JACOBIAN, unfolded
from ulfdmri.algorithms.preprocess.susceptibility.echo_planar import EchoPlanarImage
from ulfdmri.algorithms.preprocess.susceptibility.reverse import fit_pair
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.protocols import shell_gradients


@pytest.fixture(scope="module")
def head():
    return Session.of(synthetic_brain(3, voxel_size=4.0), shell_gradients(6, 1000)[:1])


def shift_of(head, first, second, times=(None, None)):
    images = (
        EchoPlanarImage(scan.mean_b0, scan.grid, PhaseEncoding(1, None, time))
        for scan, time in zip((first, second), times, strict=True)
    )
    return fit_pair(*images, head.mask).distortion


def test_the_simulator_moves_signal_toward_higher_indices_and_keeps_its_sum():
    line = np.exp(-0.5 * ((np.arange(40) - 15) / 2) ** 2).astype("f4").reshape(1, 40, 1, 1)
    seen = distorted(line, 0.2 * np.arange(40, dtype="f4").reshape(1, 40, 1), 1).ravel()
    assert seen.argmax() == 18 and seen.max() == pytest.approx(1 / 1.2, abs=0.01)


@given(st.integers(0, 2), st.integers(0, 1000))
def test_an_unfolded_field_never_folds_and_a_sound_one_is_kept(axis, seed):
    shift = np.random.default_rng(seed).normal(0, 2, (6, 7, 8))
    assert np.diff(unfolded(shift, axis), axis=axis).min() >= LEAST_JACOBIAN - 1 - 1e-9
    np.testing.assert_allclose(unfolded(shift / 30, axis), shift / 30, atol=1e-9)


def test_an_undistorted_pair_stays_in_place_though_the_head_moved(head):
    moved = head.moved([1, 1.5, -1], [1, 1, -2])
    found = shift_of(head, head.acquired(1, 0, 1), moved.acquired(1, 0, 2))
    assert np.median(np.abs(found.millimetres[head.mask])) < 0.1


def test_a_partner_of_another_readout_time_and_brightness(head):
    other = head.acquired(1, -0.5, 2)
    found = shift_of(head, head.acquired(1, 1), other.with_data(3 * other.data), (0.04, 0.02))
    assert np.median(np.abs(found.millimetres - MM_PER_HERTZ * head.hertz)[head.mask]) < 0.15


def test_a_field_that_folds_the_head_is_not_followed_into_the_fold(head):
    found = shift_of(head, head.acquired(1, 4), head.acquired(1, -4, 1))
    assert np.gradient(4 * head.readout_time(1) * head.hertz, axis=1)[head.mask].min() < -1
    assert found.jacobian.min() > 0 and found.jacobian.max() < 2
    assert np.median(np.abs(found.millimetres - 4 * MM_PER_HERTZ * head.hertz)[head.mask]) < 0.5
