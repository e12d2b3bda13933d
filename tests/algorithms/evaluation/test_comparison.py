import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from ulfdmri.algorithms.dwi import harmonics
from ulfdmri.algorithms.evaluation import fod_metrics
from ulfdmri.algorithms.evaluation.image_metrics import image_metrics, lncc

AXES = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()


def fod(weights, axes=AXES, order=8):
    """Smooth lobes with the given integrals."""
    degree = harmonics.degrees(order)
    lobes = harmonics.basis(axes[: len(weights)], order) * np.exp(-0.04 * degree * (degree + 1))
    return (np.array(weights) @ lobes)[None]


def test_scalar_metrics_of_an_offset_ignore_the_background():
    rng = np.random.default_rng(0)
    reference, region = rng.random((20, 20, 20)), np.zeros((20, 20, 20), bool)
    region[4:16, 4:16, 8:12] = True
    image = np.where(region, reference + 0.1, rng.random(region.shape))
    metrics = image_metrics(image, reference, region, data_range=1)
    assert [metrics[name] for name in ("mae", "psnr", "lncc")] == pytest.approx([0.1, 20, 1])
    assert 0.9 < metrics["ssim"] < 1


def test_lncc_is_local_and_signed():
    rng, region = np.random.default_rng(0), np.ones((30, 30, 30), bool)
    first, second = rng.normal(size=(2, *region.shape))
    assert lncc(first + second, first, region) == pytest.approx(0.5**0.5, abs=0.02)
    assert lncc(-first, first, region) == pytest.approx(-1)
    ramp = 0.1 * np.arange(30)
    assert lncc(first + ramp, second + ramp, region) < 0.12


@given(st.tuples(*[st.floats(-3, 3)] * 3))
def test_rotating_harmonics_turns_the_lobes(vector):
    rotation = Rotation.from_rotvec(vector).as_matrix()
    turned = fod_metrics.rotated(fod([0.7, 0.3]), rotation)
    np.testing.assert_allclose(turned, fod([0.7, 0.3], AXES @ rotation.T), atol=1e-5)


def test_angular_correlation_follows_the_addition_theorem():
    across = fod_metrics.angular_correlation(fod([1], order=2), 5 * fod([0, 1], order=2))
    assert across == pytest.approx(-0.5)


def test_density_error_is_per_matched_lobe_and_ignores_scale():
    reference = fod_metrics.lobes(fod([0.7, 0.3]))
    np.testing.assert_allclose(reference[1], [[0.7, 0.3, 0, 0]], atol=0.02)
    swapped = fod_metrics.density_errors(fod_metrics.lobes(fod([4, 6])), reference)
    np.testing.assert_allclose(swapped, [[0.3, 0.3, np.nan, np.nan]], atol=0.03)
    merged = fod_metrics.density_errors(fod_metrics.lobes(fod([1])), reference)
    np.testing.assert_allclose(merged, [[0.3, np.nan, np.nan, np.nan]], atol=0.03)
