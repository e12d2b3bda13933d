"""Masks, preprocessed data and anatomical images from elsewhere, and the way back out."""

import re
import subprocess
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from testbed.echo_planar_study import MM_PER_HERTZ, Session, field_error
from testbed.oblique_phantom import AXIS_ORDERS, FA, FIBRE, PLAIN, add_scan, phantom, store
from ulfdmri import ScanWarning, brain_mask, load_results, read_scan, run_app
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.nifti import write_image
from ulfdmri.algorithms.preprocess.anatomy import Anatomy, align_anatomy
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.protocols import shell_gradients
from ulfdmri.pipeline.dicom.anatomical import contrast_named

SCAN, BRAIN = phantom(tilted=True, noise=10.0)
GRID = SCAN.grid
HALF = BRAIN & (GRID.points()[..., 0] > -10)
RECIPES = Path(__file__).parents[2] / "docs/other_tools.md"


def run(root, *flags):
    return run_app([root / "bids", root / "out", "participant", *flags])


def assert_untouched(root, mask):
    found = read_scan(root / "out/sub-01/dwi/sub-01_desc-preproc_dwi.nii.gz")
    np.testing.assert_allclose(found.data, SCAN.data, rtol=1e-3)
    np.testing.assert_allclose(found.gradients.directions, SCAN.gradients.directions, atol=1e-5)
    results = load_results(root / "out")
    for name in ("mask", "md"):
        np.testing.assert_array_equal(
            results.image("sub-01", name, acquired=True).get_fdata() > 0, mask
        )


def test_a_preprocessed_series_and_a_mask_on_another_grid_come_out_as_they_went_in(tmp_path):
    add_scan(tmp_path / "bids", scan=SCAN)
    fine = GRID.with_shape(2 * np.array(GRID.shape))
    image = nib.Nifti1Image(np.kron(HALF, np.ones((2, 2, 2), "u1")), fine.affine)
    (tmp_path / "masks").mkdir()
    nib.save(image.as_reoriented(AXIS_ORDERS[13]), tmp_path / "masks/sub-01_desc-brain_mask.nii")
    flags = "--preprocessed", "--brain-masks", tmp_path / "masks", "--stop-after", "superres"
    assert run(tmp_path, *flags, "--super-resolution", "cubic", "--fod-model", "none") == 0
    assert_untouched(tmp_path, HALF)
    finest = load_results(tmp_path / "out").image("sub-01", "fa")
    points = Grid(finest.shape, finest.affine).points()[finest.get_fdata() > 0]
    assert finest.header.get_zooms()[0] == pytest.approx(2) and points[:, 0].min() > -13


def test_qsiprep_s_outputs_are_recognised(tmp_path, capsys):
    folder = tmp_path / "bids/sub-01/dwi"
    store(SCAN, folder / "sub-01_space-ACPC_desc-preproc_dwi.nii.gz")
    write_image(folder / "sub-01_space-ACPC_desc-brain_mask.nii.gz", HALF, GRID.affine)
    assert run(tmp_path, "--stop-after", "bias") == 0
    assert "is named as preprocessed" in " ".join(capsys.readouterr().out.split())
    assert_untouched(tmp_path, HALF)
    assert run_app([tmp_path / "bids", tmp_path / "out", "group", "--dry-run"]) == 0
    assert "Left out" not in capsys.readouterr().err
    assert run(tmp_path, "--dry-run", "--unring", "subvoxel") == 0
    assert re.search(r"Denoising +none .*\n +Gibbs removal +subvoxel", capsys.readouterr().out)
    store(SCAN, folder / "sub-01_space-T1w_desc-preproc_dwi.nii.gz")
    assert run(tmp_path, "--dry-run") == 65 and "--bids-filter-file" in capsys.readouterr().err
    (tmp_path / "filter.json").write_text('{"dwi": {"space": "ACPC"}}')
    assert run(tmp_path, "--dry-run", "--bids-filter-file", tmp_path / "filter.json") == 0


@pytest.mark.parametrize(
    ("name", "shift", "cause"),
    [("sub-01", 300, "does not lie on the scan's head"), ("sub-01_run-1", 0, "no scan is named")],
)
def test_a_mask_elsewhere_or_misnamed_is_refused(tmp_path, capsys, name, shift, cause):
    add_scan(tmp_path / "bids", scan=SCAN)
    write_image(tmp_path / f"{name}_desc-brain_mask.nii", BRAIN, GRID.shifted(shift).affine)
    assert run(tmp_path, "--dry-run", "--brain-masks", tmp_path) == 65
    assert cause in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize("flags", [("--output-spaces", "T1w"), ("--susceptibility", "anatomical")])
def test_a_missing_anatomical_image_is_named(tmp_path, capsys, flags):
    add_scan(tmp_path / "bids", sidecar={"PhaseEncodingAxis": "j"})
    assert run(tmp_path, "--dry-run", *flags) == 65 and "no T1w" in capsys.readouterr().err


def test_the_recipes_for_mrtrix3_give_the_true_tensor(tmp_path, mrtrix):
    add_scan(tmp_path / "bids", scan=phantom(tilted=True)[0], order=AXIS_ORDERS[22])
    assert run(tmp_path, *PLAIN[:-1], "fod", "--fod-model", "csd") == 0
    (recipe,) = re.findall(r"```bash\n(mrconvert.*?)```", RECIPES.read_text(), re.S)
    script = f"s=out/sub-01/dwi/sub-01\n{recipe}"
    script += "tensor2metric refitted.mif -vector refitted.nii -modulate none"
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, check=True, capture_output=True)
    fa = nib.load(tmp_path / "fa.nii").get_fdata()
    assert np.median(fa[fa > 0]) == pytest.approx(FA, abs=0.005)
    for name in ("v1.nii", "refitted.nii"):
        vectors = nib.load(tmp_path / name).get_fdata()[fa > 0]
        assert np.nanmedian(np.abs(vectors @ FIBRE)) > 0.999
    steps = np.array(
        [line[-1] - line[0] for line in nib.streamlines.load(tmp_path / "tracks.tck").streamlines]
    )
    assert np.median(np.abs(steps @ FIBRE) / np.linalg.norm(steps, axis=1)) > 0.98


def test_an_anatomical_image_undoes_most_of_a_known_distortion(tmp_path):
    brain = synthetic_brain(3, 3.0)
    session = Session.of(brain, shell_gradients(6, 1000))
    session.add_run(tmp_path / "bids", "sub-01")
    tissues = brain.anatomy
    t1w = tissues.white + 0.6 * tissues.grey + 0.15 * tissues.fluid + 1.2 * tissues.scalp
    (tmp_path / "bids/sub-01/anat").mkdir()
    write_image(tmp_path / "bids/sub-01/anat/sub-01_T1w.nii.gz", t1w, brain.grid.affine)
    assert run(tmp_path, *PLAIN, "--susceptibility", "anatomical") == 0
    before = MM_PER_HERTZ * np.abs(session.hertz[session.mask])
    assert field_error(session, tmp_path / "out").mean() < 0.5 * before.mean()


def test_another_person_s_anatomical_image_is_warned_of(reference_data):
    folder = reference_data / "scans/sub-xa30"
    scan = read_scan(folder / "dwi/sub-xa30_dir-AP_dwi.nii.gz")
    mask = brain_mask(scan)
    with warnings.catch_warnings(action="error", category=ScanWarning):
        align_anatomy(Anatomy.read(folder / "anat/sub-xa30_T1w.nii.gz"), scan, mask)
    with pytest.warns(ScanWarning, match="another head"):
        align_anatomy(Anatomy.read(reference_data / "ulf64/T1w.nii.gz"), scan, mask)


@pytest.mark.parametrize(
    ("name", "contrast"),
    [("sT1W_3D_TFE", "T1w"), ("3DT1", "T1w"), ("t1_fl3d_sag", "T1w"), ("T2 (AXI)", "T2w")]
    + [
        (name, None) for name in ("t2_fl2d_tra_hemo", "Ax T2 GRE", "t2_tse_sag_cspine", "T2 FLAIR")
    ],
)
def test_anatomical_series_are_known_by_their_names(name, contrast):
    assert contrast_named(name) == contrast
