"""A reference in another pose, axis order and resolution, through the step and the command."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from shaded_head import brain
from ulfdmri.algorithms.dwi.files import write_scan
from ulfdmri.algorithms.dwi.nifti import read_image, write_image
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.errors import InputError, ScanWarning
from ulfdmri.algorithms.fod.csd import fit_csd
from ulfdmri.algorithms.fod.options import FodOptions
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.simulate.scanner import acquire
from ulfdmri.interfaces.reference import CompareWithReference
from ulfdmri.interfaces.store import save_image, save_scan
from ulfdmri.outputs.record import ProcessingRecord
from ulfdmri.pipeline.bids.reference import check_reference_folder, find_reference, matching_file
from ulfdmri.pipeline.cli.tool import main


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The head lies on its side, so its fibres meet the gradients at other angles."""
    root, head, table = tmp_path_factory.mktemp("reference"), brain(), ulf_gradients(12)
    pose = np.eye(4)
    pose[:3] = np.c_[Rotation.from_rotvec([0.4, 1.3, -0.5]).as_matrix(), [30, -20, 10]]
    affine = pose @ head.grid.affine[:, [1, 0, 2, 3]]
    scan = Scan(head.signal(table.rotated(pose[:3, :3].T)).swapaxes(0, 1), affine, table)
    folder = root / "sub-01/ses-high/dwi"
    folder.mkdir(parents=True)
    write_scan(scan, folder / "sub-01_ses-high_desc-preproc_dwi.nii.gz")
    write_image(
        folder / "sub-01_ses-high_desc-brain_mask.nii.gz", head.mask.swapaxes(0, 1), affine
    )
    fod = fit_csd(scan, (head.anatomy.white > 0.1).swapaxes(0, 1), FodOptions()).wm
    write_image(folder / "sub-01_ses-high_model-csd_param-wm_dwimap.nii.gz", fod, affine)
    return root


def test_the_step_aligns_and_reorients(reference, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    low = acquire(brain(), Effects(snr=np.inf))
    scan, mask = save_scan(low.scan), save_image("mask", low.mask, low.scan.grid)
    own = {"scan": scan, "mask": mask, "acquired_scan": scan, "acquired_mask": mask}
    CompareWithReference(**own, **find_reference(reference, "sub-01_ses-low")).run()
    metrics = pd.read_csv("desc-reference_stats.tsv", sep="\t", index_col="metric").value
    # What is left is the blur. Directions that were not turned would be about 60° off.
    assert metrics.v1_angle < 5 and metrics.fod_acc > 0.9 and metrics.lobes_matched > 0.85
    assert metrics.fa_mae < 0.07 and metrics.md_lncc > 0.9
    difference, grid = read_image(tmp_path / "param-fa_desc-difference_dwimap.nii.gz")
    assert grid.matches(low.scan.grid) and difference[low.mask].mean() < 0


def test_the_command_finds_a_known_difference(tmp_path):
    head, table = brain(), ulf_gradients()
    signal, mask = head.signal(table), tmp_path / "mask.nii"
    weaker = signal * np.exp(-1e-4 * table.bvals)
    for name, data in (("scan", weaker), ("reference", signal)):
        write_scan(Scan(data, head.grid.affine, table), tmp_path / f"{name}.nii")
    write_image(mask, head.white_matter, head.grid.affine)
    flags = ["--mask", mask, "--reference-mask", mask, "--no-align", "--out", tmp_path]
    assert main(["compare", tmp_path / "scan.nii", tmp_path / "reference.nii", *flags]) == 0
    metrics = pd.read_csv(tmp_path / "metrics.tsv", sep="\t", index_col="metric").value
    assert metrics.md_mae == pytest.approx(1e-4, rel=0.01) and metrics.v1_angle < 0.1
    assert metrics.md_psnr == pytest.approx(20 * np.log10(40), abs=0.1)


def test_a_missing_reference_is_told(reference, tmp_path):
    with pytest.warns(ScanWarning, match="no finished scan"):
        assert find_reference(reference, "sub-02") == {}
    with pytest.raises(InputError, match="holds no"):
        check_reference_folder(tmp_path, reference)
    with pytest.raises(InputError, match="own output"):
        check_reference_folder(reference, reference)


def test_the_finished_scan_of_the_same_session_is_chosen(tmp_path):
    for session in "abc":
        (tmp_path / f"sub-1/ses-{session}/dwi").mkdir(parents=True)
        for entity in ("", "_res-sr"):
            (tmp_path / f"sub-1/ses-{session}/dwi/sub-1_ses-{session}{entity}_desc-x.tsv").touch()
    (tmp_path / "sub-1/log").mkdir()
    (tmp_path / "sub-1/log/sub-1_ses-a_account.json").write_text(
        ProcessingRecord(failure="x").to_json()
    )
    assert (
        matching_file(tmp_path, "sub-1_ses-c_run-2", "desc-x.tsv").name == "sub-1_ses-c_desc-x.tsv"
    )
    with pytest.warns(ScanWarning, match="equally likely"):
        assert (
            matching_file(tmp_path, "sub-1_ses-a", "desc-x.tsv").name == "sub-1_ses-b_desc-x.tsv"
        )


def test_a_scan_is_its_own_reference_only_as_a_last_resort(tmp_path):
    def finish(name, source):
        for folder, file in ("dwi", "desc-x.tsv"), ("log", "account.json"):
            (tmp_path / "sub-1" / folder).mkdir(parents=True, exist_ok=True)
            path = tmp_path / "sub-1" / folder / f"{name}_{file}"
            path.write_text(ProcessingRecord(source=source).to_json())

    finish("sub-1_acq-low", "a")
    with pytest.warns(ScanWarning, match="not independent"):
        assert "low" in matching_file(tmp_path, "sub-1_acq-low", "desc-x.tsv", "a").name
    finish("sub-1_acq-high", "b")
    assert "high" in matching_file(tmp_path, "sub-1_acq-low", "desc-x.tsv", "a").name
