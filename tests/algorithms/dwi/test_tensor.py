import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from testbed.oblique_phantom import AXIAL, FA, FIBRE, MD, RADIAL, phantom
from ulfdmri.algorithms.dwi.adc import fit_adc
from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.noise import noise_level
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle, hemisphere
from ulfdmri.algorithms.dwi.tensor import MATRIX_INDEX, Tensor, fit_tensor

MATRIX = RADIAL * np.eye(3) + (AXIAL - RADIAL) * np.outer(FIBRE, FIBRE)
ONE_VOXEL = np.ones((1, 1, 1), bool)
TRUE = Tensor(MATRIX[np.triu_indices(3)].reshape(1, 1, 1, 6), np.ones((1, 1, 1)))


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_maps_at_any_intensity_scale(scale):
    scan, mask = phantom()
    tensor = fit_tensor(scan.with_data(scan.data * scale), mask)
    for image, truth in (
        (tensor.fa, FA),
        (tensor.md, MD),
        (tensor.ad, AXIAL),
        (tensor.rd, RADIAL),
    ):
        np.testing.assert_allclose(image[mask], truth, rtol=1e-3)
    np.testing.assert_allclose(
        tensor.diffusivity[12, 12, 12], TRUE.diffusivity[0, 0, 0], rtol=1e-3
    )
    assert not tensor.fa[~mask].any()


@given(st.integers(0, 10**6))
def test_turning_the_gradients_turns_the_tensor(seed):
    rotation, gradients = Rotation.random(rng=seed).as_matrix(), phantom()[0].gradients
    scan = Scan(TRUE.predict(gradients), np.eye(4), gradients.rotated(rotation))
    assert axis_angle(fit_tensor(scan, ONE_VOXEL).v1, rotation @ FIBRE) < 0.1


def test_high_shells_are_left_out():
    gradients = Gradients(
        [0] + [1000] * 6 + [3000] * 6, np.vstack([[0, 0, 0], *[hemisphere(6)] * 2])
    )
    signal = TRUE.predict(gradients) * np.where(gradients.bvals > 2000, 2, 1)
    assert fit_tensor(Scan(signal, np.eye(4), gradients), ONE_VOXEL).md == pytest.approx(MD, 1e-3)


def test_directions_in_one_plane_or_repeated_give_no_tensor():
    angles = np.linspace(0, np.pi, 8, endpoint=False)
    plane = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(8)])
    assert not Gradients([1000] * 8, plane).determines_tensor
    assert Gradients([1000] * 6, np.vstack([np.eye(3), -np.eye(3)])).direction_count == 3


def test_three_perpendicular_directions_give_the_mean_diffusivity():
    gradients = Gradients([0, 900, 900, 900], np.vstack([np.zeros(3), np.eye(3)]))
    adc, trace = fit_adc(Scan(TRUE.predict(gradients), np.eye(4), gradients), ONE_VOXEL)
    assert (adc.item(), trace.item()) == pytest.approx((MD, np.exp(-900 * MD)), 1e-4)


def test_noise_level_ignores_a_smooth_gain_per_direction():
    scan, mask = phantom(noise=30)
    gain = np.exp(scan.grid.points() @ np.random.default_rng(1).normal(0, 0.002, (3, 13)))
    assert noise_level(scan.with_data(scan.data * gain), mask) == pytest.approx(30, rel=0.1)
    assert noise_level(phantom(6, noise=30)[0], mask) is None


def test_closed_form_eigenvalues_agree_with_lapack():
    tensors = np.random.default_rng(0).normal(size=(500, 6))
    tensors[:3] = [1, 0, 0, 1, 0, 1], [2, 0, 0, 1, 0, 1], [1, 0, 0, 2, 0, 2]
    expected = np.linalg.eigvalsh(tensors[:, MATRIX_INDEX])[:, ::-1]
    np.testing.assert_allclose(Tensor(tensors, np.ones(500)).eigenvalues, expected, atol=1e-7)
