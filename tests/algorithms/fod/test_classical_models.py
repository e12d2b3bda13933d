"""Every classical model against known fibres, and against DIPY and MRtrix3."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import ive

from testbed.coils import coil_noise
from testbed.crossings import FIBRE, Crossings, fibre_signal
from testbed.fod_peers import dipy_rumba, mrtrix_fods
from testbed.peak_metrics import score_peaks
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.sampling import regrid
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle, hemisphere
from ulfdmri.algorithms.errors import ProcessingError, ScanWarning
from ulfdmri.algorithms.fod import fused, rumba
from ulfdmri.algorithms.fod.likelihoods import bessel_ratio
from ulfdmri.algorithms.fod.methods import FOD
from ulfdmri.algorithms.fod.options import FodOptions
from ulfdmri.algorithms.fod.peaks import harmonic_peaks
from ulfdmri.algorithms.fod.response import Response, fibre_response
from ulfdmri.algorithms.fod.tissues import isotropic_responses
from ulfdmri.algorithms.simulate.protocols import shell_gradients
from ulfdmri.algorithms.simulate.scanner import magnitude_noise

PHANTOM = Crossings.blocks([65, 90], size=4)
EVERYWHERE = np.ones(PHANTOM.grid.shape, bool)


def crossing_scan(snr=40, coils=1, table=(60, 3000)):
    gradients = shell_gradients(*table)
    data = magnitude_noise(PHANTOM.signal(gradients), 1 / snr, coils, np.random.default_rng(0))
    return Scan(data, PHANTOM.grid.affine, gradients)


def three_tissues(*b_values):
    """Slabs of fibres, grey matter and fluid, and one of 50% fibres, 30% and 20%."""
    gradients = shell_gradients(45, *b_values)
    fibre = fibre_signal(np.array([0.6, 0.0, 0.8]), gradients)
    pure = np.stack([fibre, *np.exp(-np.outer([1.0e-3, 3e-3], gradients.bvals))])
    fractions = np.repeat(np.vstack([np.eye(3), [0.5, 0.3, 0.2]]), [8, 5, 5, 2], axis=0)
    data = np.tile((fractions @ pure)[:, None, None], (1, 5, 5, 1))
    # Order 8 cannot hold a spike above zero, so the mixture's fibres are dispersed.
    lobe = (hemisphere(300) @ [0.6, 0.0, 0.8]) ** 8
    data[-2:] += 0.5 * (lobe @ fibre_signal(hemisphere(300), gradients) / lobe.sum() - fibre)
    data = magnitude_noise(data, 0.002, 1, np.random.default_rng(0))
    return Scan(data, Grid.centred(data.shape[:3], 2.0).affine, gradients), np.ones(
        (20, 5, 5), bool
    )


@pytest.mark.parametrize("model", ["csd", "rumba", "rumba-tv", "drl", "drl-tv"])
def test_both_fibres_are_found(model):
    fod = FOD.methods[model](crossing_scan(), EVERYWHERE, FodOptions(FIBRE))
    for peaks in (fod.peaks[EVERYWHERE], harmonic_peaks(fod.wm[EVERYWHERE])):
        assert score_peaks(peaks, PHANTOM.peaks[EVERYWHERE]).angular_error.mean() < 4
    assert fod.wm_fraction.mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("order", [1, 2.5, 8])
def test_the_bessel_ratio(order):
    x = np.geomspace(1e-3, 1e4, 200)
    found = bessel_ratio(order, torch.from_numpy(x)).numpy()
    np.testing.assert_allclose(found, ive(order, x) / ive(order - 1, x), rtol=0.012)


def test_the_right_count_of_coils_removes_the_noise_floor():
    scan = crossing_scan(snr=20, coils=8)
    rician, right = (
        FOD.methods["rumba"](scan, EVERYWHERE, FodOptions(FIBRE, 200, coils)) for coils in (1, 8)
    )
    errors = [score_peaks(fod.peaks, PHANTOM.peaks).surplus.mean() for fod in (rician, right)]
    assert errors[1] <= errors[0]
    assert np.linalg.norm(right.wm[..., 1:]) > 1.1 * np.linalg.norm(rician.wm[..., 1:])


def test_total_variation_lowers_the_error_in_noise():
    scan = crossing_scan(snr=10)
    plain, smooth = (
        score_peaks(FOD.methods[name](scan, EVERYWHERE, FodOptions(FIBRE)).peaks, PHANTOM.peaks)
        for name in ("rumba", "rumba-tv")
    )
    assert smooth.angular_error.mean() < 0.7 * plain.angular_error.mean()


def test_rumba_agrees_with_dipy_with_and_without_total_variation():
    scan = crossing_scan(snr=15)
    plain, smooth = (
        rumba.to_harmonics(dipy_rumba(scan, 60, tv)[..., :-2], hemisphere(rumba.AXES), rumba.ORDER)
        for tv in (False, True)
    )
    for name, theirs in ("rumba", plain), ("rumba-tv", smooth):
        ours = FOD.methods[name](scan, EVERYWHERE, FodOptions(FIBRE, 60)).wm
        assert np.linalg.norm(ours - theirs) < 0.03 * np.linalg.norm(theirs)
        assert np.linalg.norm(ours - theirs) < 0.25 * np.linalg.norm(plain - smooth)


@pytest.mark.parametrize("steps", [None, 30])
def test_the_steps_of_a_gpu_give_what_the_compiled_ones_do(steps, monkeypatch):
    scan, options = crossing_scan(snr=15), FodOptions(FIBRE, steps, coils=2)
    compiled = FOD.methods["rumba-tv"](scan, EVERYWHERE, options).wm
    monkeypatch.setattr(fused, "serves", lambda values: False)
    plain = FOD.methods["rumba-tv"](scan, EVERYWHERE, options).wm
    assert np.linalg.norm(plain - compiled) < 0.01 * np.linalg.norm(compiled)


def test_total_variation_on_a_fine_grid_starts_from_the_acquired_voxels():
    scan = crossing_scan(snr=15)
    grid = scan.grid.with_shape(2 * np.array(scan.grid.shape))
    fine = Scan(regrid(scan.data, scan.grid, grid, 1), grid.affine, scan.gradients)
    truth, mask = PHANTOM.peaks.repeat(2, 0).repeat(2, 1).repeat(2, 2), np.ones(grid.shape, bool)
    started = replace(fine, resolution=scan.grid.voxel_size)
    warm, cold = (FOD.methods["rumba-tv"](s, mask, FodOptions(FIBRE)) for s in (started, fine))
    assert warm.parameters["Iterations"] < cold.parameters["Iterations"] / 2
    errors = [score_peaks(fod.peaks, truth).angular_error.mean() for fod in (warm, cold)]
    assert errors[0] < errors[1] + 1


def test_csd_agrees_with_mrtrix(mrtrix):
    scan = crossing_scan()
    [theirs] = mrtrix_fods(scan, EVERYWHERE, Response.gaussian(*FIBRE))
    ours = FOD.methods["csd"](scan, EVERYWHERE, FodOptions(FIBRE)).wm
    assert np.linalg.norm(ours - theirs) < 0.05 * np.linalg.norm(theirs)


def test_responses_come_from_the_scan_alone():
    scan, mask = three_tissues(1000, 2500)
    fibre = fibre_response(scan, mask, FodOptions())
    found = isotropic_responses(scan, mask, fibre)
    np.testing.assert_allclose([fibre.axial[0], fibre.radial[0]], FIBRE, rtol=0.03)
    np.testing.assert_allclose([found[t].axial[0] for t in ("gm", "csf")], [1e-3, 3e-3], rtol=0.03)


@pytest.mark.parametrize(
    ("model", "b_values", "tolerance"), [("msmt", (1000, 2500), 0.04), ("ss3t", (2500,), 0.2)]
)
def test_tissue_fractions(model, b_values, tolerance):
    fod = FOD.methods[model](*three_tissues(*b_values), FodOptions())
    found = np.stack([fod.wm_fraction, fod.gm, fod.csf], axis=-1).mean(axis=(1, 2))
    expected = np.vstack([np.eye(3), [0.5, 0.3, 0.2]])
    np.testing.assert_allclose(found[[3, 10, 15, 19]], expected, atol=tolerance)


def test_multi_tissue_csd_agrees_with_mrtrix(mrtrix):
    scan, mask = three_tissues(1000, 2500)
    fibre = fibre_response(scan, mask, FodOptions())
    wm, *others = mrtrix_fods(scan, mask, fibre, *isotropic_responses(scan, mask, fibre).values())
    ours = FOD.methods["msmt"](scan, mask, FodOptions())
    for found, image in zip((ours.wm_fraction, ours.gm, ours.csf), (wm, *others), strict=True):
        np.testing.assert_allclose(found, np.sqrt(4 * np.pi) * image[..., 0], atol=0.02)
    assert axis_angle(ours.peaks[3, ..., :3], harmonic_peaks(wm[3, 2])[:, :3]).max() < 2


def test_one_shell_gives_two_tissues_and_says_so():
    with pytest.warns(ScanWarning, match="only two tissues"):
        assert FOD.methods["msmt"](*three_tissues(1000), FodOptions()).gm is None


def test_a_scan_without_fibres_has_no_response():
    gradients = shell_gradients(12, 1000)
    scan = Scan(np.tile(np.exp(-1e-3 * gradients.bvals), (6, 6, 6, 1)), np.eye(4), gradients)
    with pytest.raises(ProcessingError, match="anisotropic"):
        FOD.methods["csd"](scan, np.ones((6, 6, 6), bool), FodOptions())


def test_coil_noise_has_the_floor_of_each_combination():
    images = coil_noise(np.zeros((20, 20, 20, 2)), 1.0, correlation=0)
    assert np.mean(images.matched_filter**2) == pytest.approx(2, rel=0.03)
    assert np.mean(images.sum_of_squares**2) == pytest.approx(16, rel=0.03)
