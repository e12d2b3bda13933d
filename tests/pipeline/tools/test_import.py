import gzip
import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest

from testbed import hyperfine_export
from testbed.hyperfine_export import export
from testbed.oblique_phantom import AXIS_ORDERS, PLAIN, assert_true_maps, phantom, store
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.pipeline.cli import app
from ulfdmri.pipeline.cli.tool import main

SCAN = phantom(tilted=True)[0]


def run(root, *flags, label="01"):
    return main(["import", root / "dicom", root / "bids", "--participant-label", label, *flags])


def test_an_export_gives_the_true_maps_on_a_tilted_grid(tmp_path):
    export(SCAN, tmp_path / "dicom" / "deep")
    (tmp_path / "dicom" / "notes.txt").write_text("no DICOM")
    shutil.copy(tmp_path / "dicom/deep/IM95", tmp_path / "dicom/copy")
    assert run(tmp_path) == 0
    assert app.main([tmp_path / "bids", tmp_path / "out", "participant", *PLAIN]) == 0
    assert_true_maps(tmp_path / "out")
    sidecar = json.loads((tmp_path / "bids/sub-01/dwi/sub-01_dwi.json").read_text())
    assert (sidecar["MagneticFieldStrength"], sidecar["EchoTime"]) == (0.064, 0.0777)
    for path in filter(Path.is_file, (tmp_path / "bids").rglob("*")):
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        secrets = hyperfine_export.NAME, hyperfine_export.BIRTH_DATE, hyperfine_export.STUDY_DATE
        assert not any(secret.encode() in content for secret in (*secrets, "7654321"))


@pytest.mark.parametrize(
    ("tags", "implicit", "order"), [("DS", True, 9), ("FD", True, 26), ("FL", False, 43)]
)
def test_any_encoding_of_the_tags_and_any_slice_order(tmp_path, tags, implicit, order):
    stored = read_scan(
        store(SCAN.with_data(SCAN.data + 7), tmp_path / "x.nii", AXIS_ORDERS[order])
    )
    export(stored, tmp_path / "dicom", tags, implicit)
    assert run(tmp_path, "--session-label", "ses-a") == 0
    path = tmp_path / "bids/sub-01/ses-a/dwi/sub-01_ses-a_dwi.nii.gz"
    found, true = (nib.as_closest_canonical(nib.load(each)) for each in (path, tmp_path / "x.nii"))
    np.testing.assert_allclose(found.affine, true.affine, atol=1e-3)
    np.testing.assert_allclose(found.get_fdata(), true.get_fdata(), atol=0.2)
    np.testing.assert_allclose(
        read_scan(path).gradients.directions, SCAN.gradients.directions, atol=1e-5
    )


def test_lost_scale_tags_are_told_by_the_import_and_by_the_app(tmp_path, capsys):
    export(SCAN, tmp_path / "dicom", tags=None)
    assert run(tmp_path) == 0 and "scale tags" in capsys.readouterr().err
    assert app.main([tmp_path / "bids", tmp_path / "out", "participant"]) == 65
    assert "separate intensity scales" in capsys.readouterr().err


def test_it_adds_to_a_dataset_and_never_overwrites(tmp_path, capsys):
    export(SCAN, tmp_path / "dicom")
    assert run(tmp_path) == 0
    (description := tmp_path / "bids/dataset_description.json").write_text('{"Name": "Mine"}')
    assert run(tmp_path) == 65 and "overwritten" in capsys.readouterr().err
    assert run(tmp_path, label="sub-02") == 0 and description.read_text() == '{"Name": "Mine"}'


@pytest.mark.parametrize(("fault", "cause"), [("cut", "truncated"), ("stranger", "2 people")])
def test_a_damaged_or_mixed_export_writes_nothing(tmp_path, capsys, fault, cause):
    export(SCAN, tmp_path / "dicom")
    path = tmp_path / "dicom/IM95"
    if fault == "cut":
        path.write_bytes(path.read_bytes()[:-500])
    else:
        file = pydicom.dcmread(path)
        file.PatientID = "1"
        file.save_as(path)
    assert run(tmp_path) == 65 and cause in capsys.readouterr().err
    assert not (tmp_path / "bids").exists()


def test_a_real_flair_is_no_diffusion_scan(tmp_path, reference_data, capsys):
    (tmp_path / "dicom").mkdir()
    shutil.copy(reference_data / "hyperfine_flair_header.dcm", tmp_path / "dicom")
    assert run(tmp_path) == 65 and "is a diffusion scan" in capsys.readouterr().err


def test_siemens_files_go_through_dcm2niix(tmp_path):
    from nibabel.nicom import dicomwrappers

    (tmp_path / "dicom").mkdir()
    for b_value in (0, 1000):
        source = Path(dicomwrappers.__file__).parent / f"tests/data/siemens_dwi_{b_value}.dcm.gz"
        (tmp_path / f"dicom/{b_value}").write_bytes(gzip.decompress(source.read_bytes()))
    assert run(tmp_path) == 0
    (image,) = (tmp_path / "bids").rglob("*_dwi.nii.gz")
    peer = dicomwrappers.wrapper_from_file(tmp_path / "dicom/1000")
    assert nib.load(image).shape == (*peer.image_shape, 2)
    assert np.loadtxt(image.with_name("sub-01_dwi.bval")).tolist() == [0, 1000]
