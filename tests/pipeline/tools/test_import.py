import gzip
import json
import shutil
from itertools import combinations_with_replacement
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom import Dataset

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


def rewritten(folder, change):
    """Each Hyperfine file with a diffusion group, as ``change(file, group)`` leaves it."""
    export(SCAN, folder)
    for path in folder.iterdir():
        file = pydicom.dcmread(path)
        change(file, file.SharedFunctionalGroupsSequence[0].MRDiffusionSequence[0])
        file.save_as(path)


def at_the_top(file, group):
    file.update(group)
    file.update(file.get("DiffusionGradientDirectionSequence", [{}])[0])
    del file.SharedFunctionalGroupsSequence[0].MRDiffusionSequence


def as_a_matrix(file, group):
    for holder in group.get("DiffusionGradientDirectionSequence", []):
        vector, matrix = (
            dict(zip("XYZ", holder.DiffusionGradientOrientation, strict=True)),
            Dataset(),
        )
        for first, second in combinations_with_replacement("XYZ", 2):
            value = group.DiffusionBValue * vector[first] * vector[second]
            setattr(matrix, f"DiffusionBValue{first}{second}", value)
        group.DiffusionBMatrixSequence = [matrix]
        del group.DiffusionGradientDirectionSequence


def in_another_block(file, group):
    file.add_new(0x03510011, "LO", file[0x03510010].value)
    file[0x03510010].value = "Another writer"
    for offset in range(3):
        file.add_new(0x03511100 + offset, "DS", file[0x03511000 + offset].value)
        file[0x03511000 + offset].value = 1 + offset


def assert_is_the_scan(root):
    found = read_scan(root / "bids/sub-01/dwi/sub-01_dwi.nii.gz")
    np.testing.assert_allclose(found.data, SCAN.data, atol=0.3)
    np.testing.assert_allclose(found.gradients.bvals, SCAN.gradients.bvals)
    cosines = np.sum(found.gradients.directions * SCAN.gradients.directions, axis=1)
    np.testing.assert_allclose(np.abs(cosines[1:]), 1, atol=1e-6)


@pytest.mark.parametrize("change", [at_the_top, as_a_matrix, in_another_block])
def test_other_legal_forms_of_a_hyperfine_file(tmp_path, change):
    rewritten(tmp_path / "dicom", change)
    assert run(tmp_path) == 0
    assert_is_the_scan(tmp_path)


def test_several_volumes_in_one_hyperfine_file(tmp_path):
    export(SCAN, tmp_path / "single")
    files = [pydicom.dcmread(path) for path in sorted((tmp_path / "single").iterdir())[:0:-1]]
    whole, frames = files[0], []
    for file in files:
        shared = file.SharedFunctionalGroupsSequence[0]
        for frame in file.PerFrameFunctionalGroupsSequence:
            frame.MRDiffusionSequence = shared.MRDiffusionSequence
            frames.append(frame)
    whole.PerFrameFunctionalGroupsSequence, whole.NumberOfFrames = frames, len(frames)
    whole.PixelData = np.round(4095 * SCAN.data / SCAN.data.max()).astype("<u2").T.tobytes()
    (tmp_path / "dicom").mkdir()
    whole.save_as(tmp_path / "dicom/all")
    assert run(tmp_path) == 0
    assert_is_the_scan(tmp_path)


def with_nan(file, group):
    file.add_new(0x03511001, "FD", float("nan"))


def as_lossless_jpeg(file, group):
    file.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLosslessSV1
    file.PixelData = pydicom.encaps.encapsulate([b"no"] * file.NumberOfFrames)
    file["PixelData"].VR = "OB"


@pytest.mark.parametrize(
    ("change", "cause"), [(with_nan, "nan and 4095"), (as_lossless_jpeg, "as JPEG Lossless")]
)
def test_a_hyperfine_file_is_refused_with_its_true_cause(tmp_path, capsys, change, cause):
    rewritten(tmp_path / "dicom", change)
    assert run(tmp_path) == 65 and cause in " ".join(capsys.readouterr().err.split())
