import re
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.grids import Grid, along_axes
from ulfdmri.algorithms.dwi.spheres import hemisphere
from ulfdmri.algorithms.simulate.kspace import Readout
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.simulate.relaxation import TissueContrast
from ulfdmri.algorithms.superres.diffsr import augmentation, contrast, lesions
from ulfdmri.algorithms.superres.diffsr.channels import Levels, analysis, design, synthesis
from ulfdmri.algorithms.superres.diffsr.degradation import PointSpread, coarse_scan
from ulfdmri.algorithms.superres.diffsr.examples import SHARES, draw_example
from ulfdmri.algorithms.superres.diffsr.heads import TrainingHead, clean_anisotropy
from ulfdmri.algorithms.superres.diffsr.icosphere import icosphere_axes
from ulfdmri.algorithms.superres.diffsr.losses import fractional_anisotropy

AXIS = np.array([1.0, 2.0, 3.0]) / np.sqrt(14)


def fibre(axes, log_b0=0.5):
    """The channels at b=1000 of tensors with eigenvalues 1.7, 0.3 and 0.3 along axes (..., 3)."""
    attenuation = 0.3 + 1.4 * (axes @ hemisphere(30).T) ** 2
    harmonics = attenuation @ np.linalg.pinv(design(hemisphere(30))).T
    return np.insert(harmonics, 0, log_b0, axis=-1).astype(np.float32)


def uniform(side=12):
    return np.tile(fibre(AXIS), (side, side, side, 1))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_channels_hold_md_and_fa():
    assert fibre(AXIS)[1] == pytest.approx(2.3 / 3)
    assert fractional_anisotropy(torch.tensor(fibre(AXIS))) == pytest.approx(0.799, abs=1e-3)


def test_nine_directions_give_the_channels():
    gradients = ulf_gradients(9, 1000)
    log_signal = 0.5 - ~gradients.is_b0 * (0.3 + 1.4 * (gradients.directions @ AXIS) ** 2)
    np.testing.assert_allclose(analysis(gradients) @ log_signal, fibre(AXIS), atol=0.005)


def test_ridge_recovers_what_four_icosphere_directions_hold_and_adds_nothing():
    gradients = Gradients(
        [0, *[1000] * 4], np.vstack([np.zeros(3), icosphere_axes()[[0, 1, 2, 9]]])
    )
    log_signal = synthesis(gradients) @ fibre(AXIS)
    found = analysis(gradients) @ log_signal
    np.testing.assert_allclose(synthesis(gradients) @ found, log_signal, atol=0.02)
    assert np.linalg.norm(found[2:]) < np.linalg.norm(fibre(AXIS)[2:])


@given(st.integers(0, 10**6), st.sampled_from([1, -1]))
def test_rotation_turns_the_fibre(seed, handedness):
    rotation = handedness * Rotation.random(rng=seed).as_matrix()
    turned = augmentation.rotated(fibre(AXIS), rotation)
    np.testing.assert_allclose(turned, fibre(rotation @ AXIS), atol=1e-5)


def test_deformation_turns_fibres_with_the_anatomy():
    offsets = np.moveaxis(np.indices((13, 13, 13)), 0, 3) - 6.0
    patch, rotation = uniform(13), Rotation.from_rotvec([0.1, 0.3, -0.2]).as_matrix()
    patch[..., 0] = offsets @ AXIS
    found = augmentation.deformed(patch, offsets @ rotation - offsets)
    slope = np.array(np.gradient(found[..., 0]))[:, 6, 6, 6]
    np.testing.assert_allclose(slope, rotation @ AXIS, atol=0.01)
    np.testing.assert_allclose(found[6, 6, 6, 1:], fibre(rotation @ AXIS)[1:], atol=1e-4)


def test_displacements_vanish_at_the_faces_and_never_fold(rng):
    field = augmentation.random_displacement(16, rng)
    slopes = np.stack(np.gradient(field, axis=(0, 1, 2)), axis=-1)
    assert np.abs(field).max() > 0.3 and np.linalg.det(np.eye(3) + slopes).min() > 0
    assert not any(np.take(field, [0, -1], axis).any() for axis in range(3))


def test_gamma_and_bias_change_b0_smoothly_and_keep_the_attenuation(rng):
    patch = uniform()
    for change in augmentation.with_gamma, augmentation.with_bias_field:
        found = change(patch, rng)
        np.testing.assert_array_equal(found[..., 1:], patch[..., 1:])
        assert 0 < np.abs(np.diff(found[..., 0], axis=0)).max() < 0.2 * np.ptp(found[..., 0])
    doubled = augmentation.with_gamma(2 * patch, np.random.default_rng(1))
    np.testing.assert_allclose(
        doubled, 2 * augmentation.with_gamma(patch, np.random.default_rng(1))
    )


def test_drift_scales_one_pair_of_harmonics(rng):
    gains = np.linalg.eigvalsh(augmentation.drifted(np.eye(7, dtype=np.float32), rng))
    changed = gains[np.abs(gains - 1) > 1e-4]
    assert len(changed) == 2 and np.ptp(changed) < 1e-4 and abs(changed[0] - 1) <= 0.05


def test_mixing_is_small_and_of_rank_two(rng):
    change = augmentation.mixed(np.eye(7, dtype=np.float32), rng) - np.eye(7)
    assert np.linalg.matrix_rank(change, tol=1e-6) == 2
    assert np.abs(change).max() <= 2 * 0.025**2 and not change[0].any()


def test_a_lesion_is_local_and_lowers_fa(rng):
    patch = uniform(30)
    found = lesions.with_lesion(patch, 0.77, rng)
    changed = found[..., 1] != patch[..., 1]
    assert 0 < changed.mean() < 0.3
    assert fractional_anisotropy(torch.tensor(found[changed])).max() <= 0.7995


def test_retuning_follows_a_mixture_of_tissue_and_water():
    def voxel(b_value, fluid):
        weighted = 0.5 * np.exp(-0.9e-3 * b_value) + fluid * np.exp(-3e-3 * b_value)
        return np.array([[np.log(0.5 + fluid), np.log((0.5 + fluid) / weighted), 0, 0, 0, 0, 0]])

    found = contrast.rescale_b_value(voxel(2000, 0.5), 1.5, 2000, 700, fluid_scale=0.4)
    np.testing.assert_allclose(found, voxel(700, 0.2), atol=1e-6)
    tissue = contrast.rescale_b_value(fibre(AXIS)[None], 0.77, 1000, 500, fluid_scale=0.4)[0]
    np.testing.assert_allclose(tissue, fibre(AXIS) * [1, *[0.5] * 6], atol=1e-6)


def test_a_tract_lesion_is_a_thin_tube_along_the_fibres(rng):
    patch = uniform(30)
    found = lesions.with_tract_lesion(patch, 0.77, rng)
    kept = np.linalg.norm(found[..., 2:], axis=-1) / np.linalg.norm(patch[..., 2:], axis=-1)
    voxels = np.argwhere(kept < 0.999)
    spreads, axes = np.linalg.eigh(np.cov(voxels.T))
    assert kept.max() == pytest.approx(1) and abs(axes[:, 2] @ AXIS) > 0.97
    assert spreads[1] < 4 and spreads[2] > 4 * spreads[1]


def test_cleaning_takes_the_noise_from_grey_matter_and_keeps_a_thin_tract(rng):
    true = uniform(24)
    true[:11, ..., 2:] = true[13:, ..., 2:] = 0
    noisy = true + rng.normal(0, 0.035, true.shape).astype(np.float32) * (np.arange(7) > 1)
    clean = noisy.copy()
    clean[..., 2:] = clean_anisotropy(noisy, np.ones(true.shape[:3], bool))
    before, after = (fractional_anisotropy(torch.tensor(each)) for each in (noisy, clean))
    assert before[:8].mean() > 0.17 and after[:8].mean() < 0.06
    assert after[11:13].mean() == pytest.approx(0.8, abs=0.04)


def test_at_low_field_fluid_is_dark_grey_matter_bright_and_fat_does_not_diffuse():
    patch, tissues = uniform(), TissueContrast(grey=1.16, fluid=0.6, fat=1.5, muscle=0.5)
    patch[4:, ..., 2:], patch[8:, ..., 1] = 0, 3.0
    b0 = np.exp(contrast.tissue_log_b0(patch, 0.77, 1000, tissues, 0.3))
    assert b0[[0, 7, 11], 0, 0] == pytest.approx([1, 1.16, 0.6], abs=0.01)
    layers = np.zeros((12, 12, 12, 3), np.float32)
    layers[:, :6, :, 0] = layers[:, 6:, :, 1] = 1
    head = contrast.with_scalp(patch, layers, Levels(0.5, 0.77), tissues, 1000)
    np.testing.assert_allclose(head[:, :6], patch[:, :6], atol=1e-5)
    assert np.exp(head[0, 9, 0, 0] - 0.5) == pytest.approx(1.5, abs=0.1)
    assert head[0, 9, 0, 1] < 0.1 and not head[:, 6:, :, 2:].any()


def test_point_spreads_have_their_widths():
    offsets = np.arange(41) - 20
    gaussian = PointSpread("gaussian", 1.0).matrix(41, 3.0)[20]
    assert 8 * np.log(2) * gaussian @ offsets**2 == pytest.approx(3**2 - 1, rel=0.02)
    box = PointSpread("box", 1.0).matrix(41, 3.0)[20]
    np.testing.assert_allclose(box, (np.abs(offsets) <= 1) / 3, atol=0.03)


@pytest.mark.parametrize("half_waves", [4, 16, 24])
def test_a_cut_k_space_passes_what_the_simulated_scanner_does(half_waves):
    wave = np.cos(np.pi * half_waves * (np.arange(40) + 0.5) / 40)
    found = PointSpread("fourier", 0.15, 0.25).matrix(40, 2.0) @ wave
    scanned = Readout(0.25, 0.15, (2, 1, 1)).image(
        wave[:, None, None], Grid.centred((20, 1, 1), 2)
    )
    np.testing.assert_allclose(found, scanned.ravel(), atol=1e-4)


@pytest.mark.parametrize("moves", [False, True])
def test_a_coarse_scan_is_in_place_and_reports_its_noise(rng, moves):
    ramp = np.tensordot([1.0, 2.0, 3.0], np.indices((34, 34, 34)), 1).astype(np.float32)
    positions, spread = np.tile(1.5 + 2 * np.arange(16), (3, 1)), [PointSpread("gaussian", 1)] * 3
    volumes, noise = coarse_scan(np.stack([ramp] * 6), positions, spread, 0.1, moves, rng)
    expected = np.tensordot([1.0, 2.0, 3.0], np.meshgrid(*positions, indexing="ij"), 1)
    error = (volumes - expected)[:, 4:-4, 4:-4, 4:-4]
    assert np.sqrt(np.mean(error**2)) == pytest.approx(noise, rel=0.06)
    assert (noise < 0.095) == moves


def test_examples_keep_fibres_along_their_anatomy_and_match_their_targets(monkeypatch):
    for treatment in "ball lesions", "tract lesion", "little anisotropy":
        monkeypatch.setitem(SHARES, treatment, 0)
    along = np.tensordot(AXIS, np.indices((40, 36, 30)) - 17.0, 1)
    channels = np.tile(fibre(AXIS), (40, 36, 30, 1))
    channels[..., 1] *= 1 + 0.01 * along
    mask = np.zeros(along.shape, bool)
    mask[18:22, 16:20, 13:17] = True
    layers = np.tile(np.float32([1, 0, 0]), (*mask.shape, 1))
    head, agreement, misfit = TrainingHead("ramp", channels, layers, mask, 1000), [], []
    for seed in range(9):
        example = draw_example(head, 8, np.random.default_rng(seed))
        slope = np.median(np.gradient(example["fine"][..., 1]), axis=(1, 2, 3))
        anisotropy = np.median(example["fine"][..., 2:], axis=(0, 1, 2))
        expected = fibre(slope / np.linalg.norm(slope))[2:]
        agreement.append(
            anisotropy @ expected / np.linalg.norm([anisotropy, expected], axis=1).prod()
        )
        blurred = along_axes(example["fine"], example["blur"])
        misfit.append(np.median(np.abs(blurred - example["coarse"]).mean(axis=(0, 1, 2))))
    assert np.median(agreement) > 0.95 and min(agreement) > 0.8
    assert np.median(misfit) < 0.08


def test_the_docs_give_how_often_each_treatment_is_applied():
    page = (Path(__file__).parents[3] / "docs/methods/superres.md").read_text()
    listed = dict(re.findall(r"^\| ([A-Za-z -]+) \| (\d+)%", page, re.MULTILINE))
    assert {name: int(listed[name.capitalize()]) / 100 for name in SHARES} == SHARES
