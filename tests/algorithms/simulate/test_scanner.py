from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, stats

from testbed.disease import with_fa_scaled
from ulfdmri.algorithms.dwi.grids import Grid, transform_points
from ulfdmri.algorithms.dwi.tensor import Tensor, fit_tensor
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.heads import TensorHead, deep_ball
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.simulate.scanner import acquire, magnitude_noise

FIBRE = np.array([1.0, 2.0, 2.0]) / 3
FINE, COARSE = Grid.centred((41, 41, 41), 2.0), Grid.centred((23, 23, 23), 3.5)
MIDDLE = (11, 11, 11)
CLEAN = Effects(snr=np.inf)


def ball(radius=24.0):
    mask = np.linalg.norm(FINE.points(), axis=-1) <= radius
    matrix = 0.3e-3 * np.eye(3) + 1.4e-3 * np.outer(FIBRE, FIBRE)
    diffusivity = (mask[..., None] * matrix[np.triu_indices(3)]).astype(np.float32)
    return TensorHead(Tensor(diffusivity, 100 * mask.astype(np.float32)), FINE, mask)


def scanned(seed=0, **effects):
    return acquire(ball(), replace(CLEAN, **effects), seed, grid=COARSE)


def decay(gradients, fibres=FIBRE):
    return gradients.bvals * (0.3e-3 + 1.4e-3 * np.sum(gradients.directions * fibres, -1) ** 2)


def test_the_protocol_has_a_b0_after_directions_2_5_and_8():
    gradients = ulf_gradients()
    assert np.flatnonzero(gradients.is_b0).tolist() == [2, 6, 10]
    assert gradients.direction_count == 9 and list(gradients.shells) == [700]


def test_the_signal_follows_equation_2():
    result = scanned(direction_gain=0.15, common_gain=0.1, b_error=0.2)
    gradients = result.scan.gradients
    expected = 100 * result.bias_field[MIDDLE] * np.exp(-result.b_scale[MIDDLE] * decay(gradients))
    assert result.scan.data[MIDDLE] == pytest.approx(expected, rel=1e-3)
    assert np.log(result.b_scale[result.mask][:, ~gradients.is_b0]).std() == pytest.approx(0.2)


def test_gains_have_the_size_asked_for_and_no_mean():
    result = scanned(direction_gain=0.15, common_gain=0.1)
    log_bias = np.log(result.bias_field[result.mask])
    common = log_bias[:, 2]
    own = log_bias[:, ~result.scan.gradients.is_b0] - common[:, None]
    assert [common.mean(), own.mean()] == pytest.approx([0, 0], abs=1e-5)
    assert [common.std(), own.std()] == pytest.approx([0.1, 0.15], rel=1e-3)


def test_a_moving_head_takes_its_fibres_along():
    result = scanned(motion=4.0)
    assert result.poses[2] == pytest.approx(np.eye(4))
    expected = 100 * np.exp(-decay(result.scan.gradients, result.poses[:, :3, :3] @ FIBRE))
    assert result.scan.data[MIDDLE] == pytest.approx(expected, rel=2e-3)
    for volume, pose in zip(np.moveaxis(result.scan.data, 3, 0), result.poses, strict=True):
        centre = COARSE.to_world(np.array(ndimage.center_of_mass(volume)))
        assert centre == pytest.approx(transform_points(pose, np.zeros(3)), abs=0.1)


@pytest.mark.parametrize("effect", ["distortion", "eddy_currents"])
def test_distortion_moves_signal_and_keeps_its_sum(effect):
    still, bent = scanned().scan.data, scanned(**{effect: 2.0})
    shifts = bent.distortion[bent.mask][:, ~bent.scan.gradients.is_b0]
    assert np.sqrt(np.sum(shifts**2, axis=-1).mean()) == pytest.approx(2.0, rel=1e-3)
    assert bent.scan.data.sum(axis=(0, 1, 2)) == pytest.approx(still.sum(axis=(0, 1, 2)), rel=0.01)
    volume = bent.scan.data[..., 0]
    origins = COARSE.points() + bent.distortion[..., 0, :]
    assert np.tensordot(volume, origins, 3) / volume.sum() == pytest.approx(np.zeros(3), abs=0.1)


def test_the_point_spread_includes_the_heads_own_voxel():
    dot = ball(radius=0.5)
    dot = replace(dot, mask=ball().mask)
    image = acquire(dot, replace(CLEAN, point_spread=6.0), grid=FINE).scan.data[..., 2]
    variance = np.sum(image * FINE.points()[..., 0] ** 2) / image.sum()
    assert 8 * np.log(2) * variance + 2.0**2 == pytest.approx(6.0**2, rel=0.01)


@pytest.mark.parametrize("coils", [1, 8])
def test_noise_is_non_central_chi(coils):
    noisy = magnitude_noise(np.full(20_000, 6.0), 2.0, coils, np.random.default_rng(0))
    assert stats.kstest((noisy / 2) ** 2, stats.ncx2(2 * coils, 9).cdf).pvalue > 0.01


def test_the_snr_is_that_of_white_matter_and_a_seed_fixes_the_noise():
    result = scanned(snr=20)
    core = np.linalg.norm(COARSE.points(), axis=-1) < 18
    assert result.scan.data[core][:, [2, 6, 10]].std() == pytest.approx(5, rel=0.05)
    assert np.array_equal(result.scan.data[..., 2], scanned(snr=20, motion=1.0).scan.data[..., 2])
    assert not np.array_equal(result.scan.data, scanned(seed=1, snr=20).scan.data)


def test_diseases_change_what_they_name_and_nothing_else():
    head = ball()
    region, md, fa = deep_ball(head), head.tensor.md, head.tensor.fa
    lowered, lesioned = with_fa_scaled(head, region, 0.9).tensor, head.with_lesion(region).tensor
    assert np.allclose(lowered.fa, np.where(region, 0.9, 1) * fa, atol=1e-4)
    assert np.allclose(lowered.md, md)
    assert np.allclose(lesioned.md, np.where(region, 0.6, 1) * md)


def test_a_head_made_from_a_scan_predicts_that_scan():
    result = scanned()
    head = TensorHead.from_scan(result.scan, result.mask)
    assert np.allclose(head.signal(result.scan.gradients)[MIDDLE], result.scan.data[MIDDLE], 1e-3)
    assert abs(fit_tensor(result.scan, result.mask).v1[MIDDLE] @ FIBRE) > 0.9999
