from dataclasses import replace

import numpy as np
import pytest

from low_field_head import head, scanned
from testbed.oblique_phantom import phantom
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.sampling import resample
from ulfdmri.algorithms.simulate.effects import TYPICAL, Effects
from ulfdmri.algorithms.simulate.heads import TensorHead
from ulfdmri.algorithms.simulate.kspace import Readout
from ulfdmri.algorithms.simulate.protocols import clinical_gradients
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast
from ulfdmri.algorithms.simulate.scanner import acquire

GRID = Grid.centred((32, 32, 32), 3.5)


def test_contrast_follows_from_relaxation_and_the_sequence():
    usual = low_field_contrast()
    assert (usual.grey, usual.fluid, usual.fat) == pytest.approx((1.16, 0.6, 1.5), abs=0.02)
    assert low_field_contrast(repetition_time=10_000).fluid > 3


def test_fat_outshines_the_brain_under_weighting():
    signal = head().signal(clinical_gradients(3, 700))[..., 1:].mean(axis=-1)
    fat = head().head.fat > 0.98 * head().head.fat.max()
    assert signal[fat].mean() / signal[head().white_matter].mean() == pytest.approx(2.5, abs=0.2)


def test_an_edge_rings_by_gibbs_nine_percent():
    step = np.zeros((256, 32, 32), np.float32)
    step[64:192] = 1
    image = Readout(0, 0, (8, 1, 1)).image(step, GRID)
    assert image.max() == pytest.approx(1.09, abs=0.005)
    assert image.mean() == pytest.approx(0.5)


@pytest.mark.parametrize(("axis", "kept"), [(0, np.exp(-0.2)), (1, 1), (2, np.exp(-0.2))])
def test_the_echo_train_blurs_the_phase_encoded_axes_alone(axis, kept):
    wave = np.cos(np.pi / 2 * np.indices(GRID.shape)[axis])
    np.testing.assert_allclose(Readout(0.4, 0).image(wave, GRID), kept * wave, atol=1e-5)


@pytest.mark.parametrize(("filling", "least", "most"), [(1, 0.05, 0.15), (2, 0.6, 0.7)])
def test_noise_is_correlated_and_keeps_its_level(filling, least, most):
    noise = Readout(zero_filling=(filling,) * 3).noise(GRID, np.random.default_rng(0))
    assert noise.std() == pytest.approx(1, abs=0.02)
    assert least < np.mean(noise[1:] * noise[:-1]) < most


def test_the_snr_is_that_of_white_matter():
    noisy, clean = scanned(motion=0), scanned(motion=0, snr=np.inf)
    white = resample(head().white_matter.astype(float), head().grid, noisy.scan.grid) > 0.9
    b0 = clean.scan.gradients.is_b0
    signal = (clean.scan.data / clean.bias_field)[white][:, b0].mean()
    noise = (noisy.scan.data - clean.scan.data)[white][:, b0].std()
    assert signal / noise == pytest.approx(12, rel=0.05)


def test_faults_stay_with_the_magnet():
    ball, effects = TensorHead.from_scan(*phantom()), replace(TYPICAL, b_error=0.1)
    moved = replace(ball, grid=ball.grid.shifted([9, -5, 3]))
    first, second = acquire(ball, effects, 1, grid=GRID), acquire(moved, effects, 2, grid=GRID)
    elsewhere = acquire(ball, replace(effects, magnet=1), 1, grid=GRID)
    assert np.array_equal(first.bias_field, second.bias_field)
    assert np.array_equal(first.b_scale, second.b_scale)
    assert np.log(first.bias_field / elsewhere.bias_field).std() > 0.1


def test_a_shared_gain_brightens_the_weighted_volumes_alone():
    ball, plain = TensorHead.from_scan(*phantom()), Effects(snr=np.inf, readout=Readout())
    before, after = (acquire(ball, e, grid=GRID) for e in (plain, replace(plain, shared_gain=0.1)))
    change = np.log(after.scan.data[before.mask] / before.scan.data[before.mask]).mean(axis=0)
    np.testing.assert_allclose(change, 0.1 * ~before.scan.gradients.is_b0, atol=0.003)
