import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from testbed.oblique_phantom import phantom
from ulfdmri.algorithms.dwi.files import read_scan, write_scan
from ulfdmri.algorithms.dwi.nifti import read_image, write_image
from ulfdmri.algorithms.dwi.sampling import resample
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.pipeline.bids.field_strength import detect_field
from ulfdmri.pipeline.cli.tool import main

SCAN = "sub-01/dwi/sub-01_dwi.nii.gz"
TRUTH = "derivatives/truth/sub-01/dwi/sub-01"


def simulate(folder, *flags):
    return main(["simulate", folder, "--voxel-size", 6, "--nprocs", 1, *flags])


def test_a_synthetic_study_is_valid_bids_and_its_truth_explains_it(tmp_path):
    assert simulate(tmp_path, "--directions", 6, "--motion", 0, "--snr", "inf") == 0
    validator = Path(sys.executable).with_name("bids-validator-deno")
    assert subprocess.run([validator, tmp_path], capture_output=True).returncode == 0
    sidecar = json.loads((tmp_path / "sub-01/dwi/sub-01_dwi.json").read_text())
    assert detect_field(sidecar).method == "ulf" and "SIMULATED" in sidecar["SeriesDescription"]

    scan = read_scan(tmp_path / SCAN)
    gain = read_image(tmp_path / f"{TRUTH}_desc-gain_field.nii.gz")[0]
    fa, v1 = (
        resample(
            *read_image(tmp_path / f"{TRUTH}_model-tensor_param-{name}_dwimap.nii.gz"),
            scan.grid,
            0,
        )
        for name in ("fa", "v1")
    )
    shaded, mended = (
        np.median(axis_angle(fit_tensor(each, fa > 0.6).v1, v1)[fa > 0.6])
        for each in (scan, scan.with_data(scan.data / gain))
    )
    assert mended < 7 < shaded


def test_a_real_scan_is_degraded_anew_for_each_subject_with_any_table(tmp_path):
    source, mask = tmp_path / "dwi.nii", tmp_path / "mask.nii"
    scan = phantom()[0]
    write_scan(scan, source)
    write_image(mask, scan.mean_b0 > 0.5 * scan.mean_b0.max(), scan.affine)
    table = ["--table", tmp_path / "dwi.bval", tmp_path / "dwi.bvec"]
    assert simulate(tmp_path / "a", "--from", source, "--mask", mask, "--subjects", 2, *table) == 0
    first, second = map(read_scan, sorted(tmp_path.glob("a/sub-*/dwi/*.nii.gz")))
    assert np.array_equal(first.gradients.bvals, scan.gradients.bvals)
    assert not np.allclose(first.data, second.data)


def test_a_folder_that_holds_files_is_left_alone(tmp_path):
    (tmp_path / "README").write_text("mine")
    assert simulate(tmp_path) == 65
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("flags", [("--snr", "nan"), ("--subjects", 0), ("--motion", -1)])
def test_values_out_of_range_are_refused(tmp_path, flags):
    with pytest.raises(SystemExit, match="2"):
        simulate(tmp_path, *flags)


@pytest.mark.parametrize(
    ("contrast", "least", "most"), [("low-field", 0.4, 0.9), ("long-tr", 2, 4)]
)
def test_the_clinical_protocol_in_either_contrast(tmp_path, contrast, least, most):
    flags = ["--protocol", "clinical", "--contrast", contrast, "--zero-fill", 1.5, "--snr", "inf"]
    assert main(["simulate", tmp_path, *flags, "--motion", 0, "--nprocs", 1]) == 0
    scan = read_scan(tmp_path / SCAN)
    np.testing.assert_allclose(scan.grid.voxel_size, [1.6, 1.6, 6], rtol=0.01)
    assert scan.gradients.bvals.tolist() == [0, 900, 900, 900]
    true = read_scan(tmp_path / f"{TRUTH}_desc-preproc_dwi.nii.gz")
    brain = read_image(tmp_path / f"{TRUTH}_desc-brain_mask.nii.gz")[0] > 0
    fluid, tissue = (
        scan.mean_b0[resample(1.0 * (brain & region), true.grid, scan.grid) > 0.9].mean()
        for region in (
            true.mean_weighted < 0.15 * true.mean_b0,
            true.mean_weighted > 0.45 * true.mean_b0,
        )
    )
    assert least < fluid / tissue < most
