"""Predicted directions reach the FODs, and nothing else."""

import json

import nibabel as nib
import numpy as np
import pytest

from promises.bids_drafts import assert_follows_bids_drafts
from promises.surface import assert_keeps_released_outputs
from testbed.oblique_phantom import FIBRE, PLAIN, add_scan, assert_true_maps, fsl_vectors, phantom
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.spheres import axis_angle, hemisphere
from ulfdmri.pipeline.cli.app import main


def test_a_predicted_shell_feeds_the_fods_and_not_the_tensor(tmp_path):
    add_scan(tmp_path / "bids", scan=phantom(9)[0])
    table = tmp_path / "new.bval", tmp_path / "new.bvec"
    table[0].write_text("2000 " * 30)
    np.savetxt(table[1], fsl_vectors(hemisphere(30), phantom()[0].affine))
    flags = [*PLAIN, "--stop-after", "superres", "--super-resolution", "none", "--nprocs", 1]
    flags += ["--angular-upsampling", "pccnn", "--upsampling-table", *table]
    assert main([tmp_path / "bids", tmp_path / "out", "participant", *flags]) == 0

    assert_true_maps(tmp_path / "out")
    prefix = tmp_path / "out/sub-01/dwi/sub-01"
    dense = read_scan(f"{prefix}_desc-upsampled_dwi.nii.gz").gradients
    np.testing.assert_allclose(dense.directions[1:], hemisphere(30), atol=1e-5)
    sidecar = json.loads(prefix.with_name("sub-01_desc-upsampled_dwi.json").read_text())
    assert sidecar["PredictedVolumes"] == list(range(1, 31))
    measured, predicted = (
        nib.load(f"{prefix}_model-csd_param-wm{label}_dwimap.nii.gz").shape[3]
        for label in ("", "_desc-upsampled")
    )
    assert (measured, predicted) == (15, 45)
    peaks = nib.load(f"{prefix}_model-csd_param-peaks_desc-upsampled_dwimap.nii.gz").get_fdata()
    assert np.median(axis_angle(peaks[phantom()[1]][:, :3], FIBRE)) < 3
    assert "mostly in simulation" in (tmp_path / "out/sub-01.html").read_text()
    assert_follows_bids_drafts(tmp_path / "out")
    features = "tensor", "csd", "upsampled", "upsampled without fine"
    assert_keeps_released_outputs(tmp_path / "out", *features)


def test_interpolated_directions_do_not_raise_the_order_of_csd(tmp_path):
    add_scan(tmp_path / "bids", scan=phantom(9)[0])
    flags = [*PLAIN, "--stop-after", "superres", "--super-resolution", "none", "--nprocs", 1]
    flags += ["--angular-upsampling", "sh"]
    assert main([tmp_path / "bids", tmp_path / "out", "participant", *flags]) == 0
    [fod] = tmp_path.glob("out/sub-01/dwi/*wm_desc-upsampled_dwimap.nii.gz")
    assert nib.load(fod).shape[3] == 15


@pytest.mark.parametrize("flag", ["--shd-weights", "--pccnn-weights"])
def test_weights_that_no_step_would_read_are_refused(tmp_path, flag, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([tmp_path / "bids", tmp_path / "out", "participant", flag, "some.safetensors"])
    assert f"{flag} needs" in capsys.readouterr().err
