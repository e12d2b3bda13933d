import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from testbed.detection import detection
from testbed.isbi import IsbiPhantom
from testbed.peak_metrics import resolved_from, score_peaks
from ulfdmri.algorithms.dwi import harmonics
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.spheres import axis_angle, hemisphere
from ulfdmri.algorithms.fod.peaks import harmonic_peaks
from ulfdmri.algorithms.fod.sphere_peaks import sphere_peaks, taper

X, Y, Z = np.eye(3)
NONE = np.zeros(3)


@given(st.integers(0, 2**32 - 1))
def test_peaks_lie_off_the_grid_largest_first(seed):
    axes = Rotation.random(rng=seed).as_matrix()[:2]
    fod = [0.6, 0.4] @ harmonics.basis(axes, 8) * taper(8)
    fractions = np.exp(40 * (hemisphere(362) @ axes.T) ** 2 - 40) @ [0.6, 0.4]
    found = harmonic_peaks(fod[None]), sphere_peaks(fractions[None], hemisphere(362), 8)
    for peaks, tolerance in zip(found, (0.5, 1.5), strict=True):
        assert axis_angle(peaks.reshape(-1, 3)[:2], axes).max() < tolerance
        assert not peaks[0, 6:].any()


def test_peak_scores_by_hand():
    tilted = np.array([np.cos(np.radians(10)), 0, np.sin(np.radians(10))])
    truth = np.tile(np.r_[X, Y], (3, 1))
    scores = score_peaks(
        np.array([np.r_[tilted, -Y, NONE], np.r_[X, NONE, NONE], np.r_[X, Y, Z]]), truth
    )
    np.testing.assert_allclose(scores.angular_error, [5, 45, 0], atol=1e-5)
    assert scores.success.tolist() == [True, False, False]
    assert (scores.missing.tolist(), scores.surplus.tolist()) == ([0, 1, 0], [0, 0, 1])
    assert resolved_from(np.array([30, 40, 50, 60]), [0.9, 0.2, 0.6, 1]) == 50


def test_detection_by_hand():
    """Three of four fibres are found. A weak false peak goes at the best threshold."""
    truth = np.tile(np.r_[X, Y], (2, 1))
    found = detection(np.array([np.r_[X, Y, 0.2 * Z], np.r_[X, NONE, NONE]]), truth)
    assert (found.f1, found.false_positives, found.false_negatives) == (6 / 7, 0, 0.25)
    assert (found.area, found.angular_error) == pytest.approx((0.75, 22.5))
    assert detection(np.r_[X, X][None], np.r_[X, Y][None]).false_negatives == 0.5


def test_the_isbi_phantoms_fods_hold_its_fibres(reference_data):
    grid = Grid.centred((14, 14, 14), 4.0)
    phantom = IsbiPhantom.read(reference_data / "phantom/isbi2013_geometry.json", grid)
    assert len(phantom.bundles) == 27
    np.testing.assert_allclose(np.sqrt(4 * np.pi) * phantom.fods()[..., 0], phantom.wm, atol=1e-6)
    single = (phantom.wm > 0.5) & ~phantom.peaks()[..., 3:].any(axis=-1)
    peaks = harmonic_peaks(phantom.fods()[single])
    assert np.median(axis_angle(peaks[:, :3], phantom.peaks()[single][:, :3])) < 1
