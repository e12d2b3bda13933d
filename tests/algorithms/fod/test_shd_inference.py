import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import torch

from testbed import crossings
from testbed.oblique_phantom import AXIS_ORDERS, FIBRE, add_scan, phantom, store
from testbed.peak_metrics import score_peaks
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.fod.methods import FOD
from ulfdmri.algorithms.fod.options import FodOptions
from ulfdmri.algorithms.fod.shd import inference, training
from ulfdmri.algorithms.fod.shd.configurations import ADAPTATION, CONFIGURATIONS, FORMAT
from ulfdmri.algorithms.fod.shd.inputs import Signals
from ulfdmri.algorithms.fod.shd.network import SHD
from ulfdmri.algorithms.learning.loop import Run, seeded, train
from ulfdmri.algorithms.learning.patches import tiles
from ulfdmri.algorithms.progress import listening
from ulfdmri.algorithms.simulate.protocols import shell_gradients
from ulfdmri.algorithms.simulate.scanner import magnitude_noise
from ulfdmri.pipeline.cli.tool import main

PHANTOM = crossings.Crossings.blocks([55, 80], size=7)
EVERYWHERE = np.ones(PHANTOM.grid.shape, bool)


def crossing_scan(*table):
    gradients = shell_gradients(*table)
    data = magnitude_noise(PHANTOM.signal(gradients), 1 / 25, 1, np.random.default_rng(0))
    return Scan(300 * data, PHANTOM.grid.affine, gradients)


@pytest.mark.parametrize("table", [(20, 1000), (12, 1000, 2000)])
def test_adapted_weights_beat_csd_and_tell_of_their_progress(table):
    scan, heard = crossing_scan(*table), []
    with listening(lambda *news: heard.append(news)):
        ours = FOD.methods["shd-tv"](scan, EVERYWHERE, FodOptions(crossings.FIBRE, 3))
    theirs = FOD.methods["csd"](scan, EVERYWHERE, FodOptions(crossings.FIBRE))
    errors = [score_peaks(fod.peaks, PHANTOM.peaks).angular_error.mean() for fod in (ours, theirs)]
    assert errors[0] < 0.8 * errors[1]
    np.testing.assert_allclose(ours.wm_fraction + ours.gm + ours.csf, 1, atol=1e-3)
    assert ours.wm_fraction.mean() > 0.75 and ("adapting SHD", 3, 3) in heard


def test_the_shipped_weights_are_adapted_only_on_request_and_tv_smooths():
    scan, options = crossing_scan(20, 1000), FodOptions(crossings.FIBRE)
    plain, smooth = (FOD.methods[name](scan, EVERYWHERE, options) for name in ("shd", "shd-tv"))
    assert plain.parameters["AdaptationSteps"] == 0
    roughness = [np.abs(np.diff(fod.wm[..., 1:], axis=1)).mean() for fod in (plain, smooth)]
    assert roughness[1] < 0.9 * roughness[0]

    adapted = FOD.methods["shd"](scan, EVERYWHERE, FodOptions(crossings.FIBRE, 6))
    change = np.linalg.norm(adapted.wm - plain.wm) / np.linalg.norm(plain.wm)
    assert 0.005 < change < 0.5


NO_GAIN = pytest.mark.xfail(
    reason="the shipped weights gain nothing on a scan like their training, so it is no default"
)


@pytest.mark.parametrize("shipped", [False, pytest.param(True, marks=NO_GAIN)])
def test_adaptation_predicts_the_scans_withheld_volumes_better(shipped):
    signals = Signals.of(crossing_scan(20, 1000), EVERYWHERE, FodOptions(crossings.FIBRE))
    untrained = seeded(lambda: SHD(CONFIGURATIONS["compact"].architecture), 0)
    network = FORMAT.load(SHD)[0] if shipped else untrained
    head = training.Head("scan", signals, np.argwhere(EVERYWHERE))
    task = training.task_of(
        [head], network, replace(CONFIGURATIONS["compact"], total_variation=False)
    )
    task = replace(task, validation=[task.draw(np.random.default_rng(n)) for n in range(4)])
    first, last = train(network, task, replace(ADAPTATION, steps=10), Run(device="cpu"))
    assert last["reconstruction"] < first["reconstruction"]


def test_a_wide_network_gets_small_tiles(monkeypatch):
    network, seen = SHD(CONFIGURATIONS["paper"].architecture), []

    def forward(channels):
        seen.append(channels.shape[2:])
        return torch.ones(*channels.shape[2:], len(channels))

    monkeypatch.setattr(network, "forward", forward)
    signals = Signals.of(crossing_scan(20, 1000), EVERYWHERE, FodOptions(crossings.FIBRE))
    assert inference._infer(network, signals, EVERYWHERE)[0].any(axis=1).all()
    assert set(seen) == {(16, 16, 16)}


def test_storage_order_and_scale_do_not_matter():
    scan, options = crossing_scan(20, 1000), FodOptions(crossings.FIBRE, weights=FORMAT.shipped)
    image = nib.Nifti1Image(scan.data / 50, scan.affine).as_reoriented(AXIS_ORDERS[29])
    other = Scan(image.get_fdata(), image.affine, scan.gradients)
    first, second = (FOD.methods["shd"](s, s.mean_b0 > 0, options).wm for s in (scan, other))
    np.testing.assert_allclose(nib.apply_orientation(first, AXIS_ORDERS[29]), second, atol=5e-3)


@pytest.mark.parametrize("stride", [1, 2, 8])
def test_tiles_cover_each_voxel_once(stride):
    image = np.random.default_rng(0).random((41, 3, 26))
    result = np.zeros_like(image)
    for tile in tiles(image > 0, 20, 4, stride):
        assert all(side % stride == 0 and side <= 20 for side in image[tile.seen].shape)
        result[tile.given] += image[tile.seen][tile.core]
    np.testing.assert_array_equal(result, image)


def test_cohort_weights_record_their_protocol_and_infer_without_fitting(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(training, "_VALIDATION_VOXELS", 1)
    for label in "ab":
        dense = add_scan(tmp_path / "bids", f"sub-{label}", phantom(30, noise=30)[0])
    weights, out = tmp_path / "own.safetensors", tmp_path / "fod.nii.gz"
    cohort = ["--bids-dir", tmp_path / "bids", "--validation-label", "b", "--input-directions", 9]
    assert main(["train", "shd", weights, *cohort, "--steps", 3, "--nprocs", 1]) == 0
    [protocol] = FORMAT.read(weights)[0].details["protocols"]
    assert protocol["shells"] == [[1000, 9]]
    np.testing.assert_allclose(
        protocol["responses"]["wm"], [[1000], [1.5e-3], [0.4e-3]], atol=1e-4
    )

    flags = ["--model", "shd-tv", "--shd-weights", weights, "--peaks", tmp_path / "peaks.nii"]
    sparse = store(phantom(9, noise=30)[0], tmp_path / "sparse.nii")
    for scan, mismatched in ((dense, True), (sparse, False)):
        capsys.readouterr()
        assert main(["fod", scan, out, *flags, "--nprocs", 1]) == 0
        assert ("trained for 9 directions at b=1000" in capsys.readouterr().err) == mismatched
        peaks = nib.load(tmp_path / "peaks.nii").get_fdata()[phantom()[1]]
        assert np.median(axis_angle(peaks[:, :3], FIBRE)) < 4
    assert json.loads((tmp_path / "fod.json").read_text())["Parameters"]["AdaptationSteps"] == 0
