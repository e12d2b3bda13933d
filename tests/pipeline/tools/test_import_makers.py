"""Importing the exports of scanners other than Hyperfine's: real ones, and written ones."""

import gzip
import json
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest

from testbed.dicom_export import DIFFUSION, GRADIENT_ECHO, write_series
from testbed.oblique_phantom import PLAIN, phantom
from ulfdmri import Gradients, read_scan, run_app, run_tool
from ulfdmri.algorithms.dwi.weighting import TableOptions
from ulfdmri.algorithms.preprocess.susceptibility.field_map import read_field
from ulfdmri.pipeline.bids.dataset import find_series
from ulfdmri.pipeline.bids.field_maps import pair

SCAN = phantom(directions=6)[0]
B0 = SCAN.data[..., :1]
MAGNITUDE, PHASE = ({"ImageType": ["ORIGINAL", "PRIMARY", kind, "ND"]} for kind in "MP")
TRACE = Gradients([0, 1000], np.zeros((2, 3)))


class Session:
    def __init__(self, root, capsys):
        self.dicom, self.bids, self.capsys = root / "dicom", root / "bids", capsys

    def add(self, number, name, data=SCAN.data, table=SCAN.gradients, **tags):
        return write_series(self.dicom, number, name, data, table, **DIFFUSION | tags)

    def add_gradient_echo(self, number, name, echoes, **tags):
        data = np.repeat(B0, len(echoes), axis=3)
        return write_series(self.dicom, number, name, data, echoes=echoes, **GRADIENT_ECHO | tags)

    def run(self, *flags, source=None, status=0):
        """The new images' names, without the subject and the extension."""
        words = ["import", source or self.dicom, self.bids, "--participant-label", "01", *flags]
        assert run_tool(words) == status
        self.table, self.said = (" ".join(each.split()) for each in self.capsys.readouterr())
        return sorted(path.name[7:-7] for path in self.bids.rglob("*.nii.gz"))

    def sidecar(self, name):
        return json.loads(next(self.bids.rglob(f"sub-01_{name}.json")).read_text())

    def source_of(self, name):
        (series,) = (each for each in find_series(self.bids) if each.name.endswith(name))
        return pair(series, series.read().grid, "auto", TableOptions()).source

    def assert_valid(self):
        validator = Path(sys.executable).with_name("bids-validator-deno")
        found = subprocess.run([validator, self.bids], capture_output=True, text=True)
        assert found.returncode == 0, found.stdout


@pytest.fixture
def session(tmp_path, capsys):
    return Session(tmp_path, capsys)


@pytest.mark.parametrize(
    ("folder", "shapes"),
    [
        ("ge_tensor", {"dwi": (256, 256, 2, 7)}),
        ("siemens_ice", {"dwi": (128, 128, 25, 5)}),
        ("siemens_sagittal", dict.fromkeys(["dir-AP_dwi", "dir-SI_dwi"], (82, 82, 48, 2))),
        ("siemens_xa61", {"dwi": (100, 100, 10, 7)}),
        ("uih_pair", dict.fromkeys(["dir-AP_dwi", "dir-PA_dwi"], (64, 64, 20, 17))),
    ],
)
def test_a_real_export_gives_a_valid_dataset_that_names_nobody(
    session, reference_data, folder, shapes
):
    source = reference_data / "dicom" / folder
    assert session.run(source=source) == list(shapes) and session.said == ""
    for name, shape in shapes.items():
        assert read_scan(session.bids / f"sub-01/dwi/sub-01_{name}.nii.gz").data.shape == shape
    session.assert_valid()
    # GE's files hold one test pattern in every volume.
    status = run_app([session.bids, session.bids.with_name("out"), "participant", "--dry-run"])
    assert (
        bool(status)
        == (folder == "ge_tensor")
        == ("same image" in session.capsys.readouterr().err)
    )
    header = pydicom.dcmread(next(p for p in source.rglob("*") if p.stat().st_size > 10_000))
    date = header.StudyDate
    secrets = [date, f"{date[:4]}-{date[4:6]}", str(header.PatientName), header.SeriesDescription]
    for path in session.bids.rglob("sub-*.*"):
        content = (
            gzip.decompress(path.read_bytes())[:352] if path.suffix == ".gz" else path.read_bytes()
        )
        assert not any(secret.encode() in content for secret in secrets if len(secret) > 3)


def test_the_real_opposite_pair_goes_from_a_zip_to_corrected_maps(session, reference_data):
    archive = shutil.make_archive(session.dicom, "zip", reference_data / "dicom/uih_pair")
    assert session.run("--dry-run", source=archive) == [] and not session.bids.exists()
    assert "6 17 dti_tra_dir16_PA_SaveBySlc dwi/sub-01_dir-PA_dwi.nii.gz" in session.table
    session.run(source=archive)
    out = session.bids.with_name("out")
    assert run_app([session.bids, out, "participant", *PLAIN, "--combine-runs"]) == 0
    quality = json.loads((out / "sub-01/dwi/sub-01_desc-quality_stats.json").read_text())
    assert quality["opposite_correlation"] > 0.97 and quality["warnings"] == []


def test_ge_s_real_field_map_is_linked_and_unwrapped(session, reference_data):
    source = reference_data / "dicom/ge_fieldmap"
    assert session.run(source=source, status=65) == [] and "no diffusion scan" in session.table
    session.dicom.mkdir()
    person = pydicom.dcmread(next(source.iterdir()))
    for index, path in enumerate([*source.iterdir(), *source.with_name("ge_tensor").iterdir()]):
        file = pydicom.dcmread(path)
        file.update({tag: person[tag].value for tag in ("PatientName", "PatientID", "StudyDate")})
        file.save_as(session.dicom / str(index))
    assert session.run() == ["dwi", "fieldmap", "magnitude"]
    session.assert_valid()
    assert session.sidecar("fieldmap")["IntendedFor"] == ["bids::sub-01/dwi/sub-01_dwi.nii.gz"]
    files = session.source_of("sub-01")
    (hertz, *_), (stored, magnitude, _) = read_field(files), files.read()
    # Above the orbits, the stored field has wrapped once.
    orbits = np.s_[62:66, 78:84, 3]
    assert stored[orbits].max() < 0
    assert hertz[orbits].mean() == pytest.approx(stored[orbits].mean() + 1 / 0.002304, rel=0.1)
    brain = np.where(magnitude > 0.3 * magnitude.max(), hertz, np.nan)[35:93, 22:100, 2:12]
    assert max(np.nanmax(np.abs(np.diff(brain, axis=axis))) for axis in range(3)) < 434 / 2


def test_a_written_series_keeps_its_voxels_and_directions(session):
    session.add(3, "DTI")
    assert session.run() == ["dwi"]
    found = read_scan(session.bids / "sub-01/dwi/sub-01_dwi.nii.gz")
    canonical = nib.as_closest_canonical(nib.Nifti1Image(found.data, found.affine)).get_fdata()
    np.testing.assert_allclose(canonical[::-1, ::-1], SCAN.data, atol=0.5)
    np.testing.assert_allclose(found.gradients.directions, SCAN.gradients.directions, atol=1e-4)


def remove(paths):
    for path in np.ravel(paths):
        path.unlink()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda paths: remove(paths[:, 10]), "slices 10 and 11, counting from 1, are 8 mm apart"),
        (lambda paths: remove(paths[-1, 15:]), "incomplete: 7 of its 22 slices"),
        (lambda paths: paths[2, 5].write_bytes(paths[2, 5].read_bytes()[:-200]), "3-50.dcm"),
        (lambda paths: paths[2, 5].write_bytes(paths[2, 5].read_bytes()[:400]), "incomplete"),
    ],
)
def test_a_bad_series_is_named_and_costs_only_itself(session, spoil, cause):
    spoil(session.add(3, "DTI"))
    assert session.run(status=65) == [] and cause in session.said + session.table
    session.add(4, "DTI again")
    assert session.run() == ["dwi"] and session.sidecar("dwi")["SeriesNumber"] == 4
    assert "Series 3 (DTI)" in session.said and cause in session.table


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (None, "b-values are gone"),
        (Gradients(SCAN.gradients.bvals, np.zeros((7, 3))), "directions are gone"),
    ],
)
def test_an_anonymised_series_is_refused(session, table, cause):
    session.add(3, "DTI_2mm_iso", table=table)
    assert session.run(status=65) == [] and cause in session.said


def test_phases_traces_maps_and_anatomy_beside_a_scan(session):
    trace = np.stack([SCAN.mean_b0, SCAN.mean_weighted], axis=-1)
    session.add(3, "DTI")
    session.add(4, "DTI", ImageType=["ORIGINAL", "PRIMARY", "DIFFUSION", "NONE", "P"])
    session.add(
        5, "DTI_TRACEW", trace, TRACE, ImageType=["DERIVED", "PRIMARY", "DIFFUSION", "TRACEW"]
    )
    session.add(
        6, "Apparent Diffusion Coefficient", B0, TRACE[1:], ImageType=["DERIVED", "SECONDARY"]
    )
    session.add_gradient_echo(
        7, "T1 FFE", [4.6], ImageType=["ORIGINAL", "PRIMARY", "M_FFE", "M", "FFE"]
    )
    for number, kind in ((8, MAGNITUDE), (9, PHASE)):
        session.add_gradient_echo(number, "SWI", [20], **kind)
    session.add(10, "rest", np.repeat(B0, 3, axis=3), None, **MAGNITUDE)
    assert session.run() == ["part-mag_dwi", "part-phase_dwi"] and session.said == ""
    assert session.table.count("Left out") == 6 and "trace of series 3" in session.table
    session.assert_valid()
    assert len(find_series(session.bids)) == 1


def test_a_trace_without_a_b0_keeps_its_adc_map(session):
    trace, adc = SCAN.mean_weighted[..., None], 800.0 * (B0 > 0)
    session.add(
        3, "DWI", trace, TRACE[1:], ImageType=["DERIVED", "PRIMARY", "DIFFUSION", "TRACEW"]
    )
    session.add(4, "DWI_ADC", adc, None, ImageType=["DERIVED", "PRIMARY", "DIFFUSION", "ADC"])
    assert session.run() == ["ADC", "dwi"]
    session.assert_valid()
    with pytest.warns(match="ADC"):
        scan = find_series(session.bids)[0].read()
    assert scan.mean_b0.sum() == pytest.approx(trace.sum() * np.exp(0.8), rel=0.01)


@pytest.mark.parametrize(
    ("phases", "expected"), [([7.38], ["phasediff"]), ([4.92, 7.38], ["phase1", "phase2"])]
)
def test_each_scan_is_linked_to_the_field_map_nearest_in_time(session, phases, expected):
    for number in (2, 20):
        session.add_gradient_echo(number, "field", [4.92, 7.38], Manufacturer="", **MAGNITUDE)
        session.add_gradient_echo(number + 1, "field", phases, Manufacturer="", **PHASE)
    session.add(17, "DTI")
    maps = [
        f"run-{run}_{end}" for run in (1, 2) for end in ("magnitude1", "magnitude2", *expected)
    ]
    assert session.run() == ["dwi", *maps]
    linked = session.sidecar(f"run-2_{expected[0]}")
    assert linked["B0FieldIdentifier"] == [session.sidecar("dwi")["B0FieldSource"]]
    assert linked["SeriesNumber"] == 21 and "AcquisitionTime" not in linked


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (("DTI_AP", "DTI b0 P>>A"), ("AP", "PA")),
        (("dti", "dti_b0_rev"), ("other", "rev")),
        (("DTI", "DTI_b0_pa"), ("other", "PA")),
    ],
)
def test_a_polarity_that_is_only_in_the_names_makes_a_pair(session, names, labels):
    session.add(3, names[0])
    session.add(4, names[1], B0, TRACE[:1])
    assert session.run() == sorted(f"dir-{label}_dwi" for label in labels)
    assert f"dir-{labels[1]}" in session.source_of(labels[0]).image.name


@pytest.mark.parametrize(
    "names", [("DTI", "DTI repeat"), ("DTI MAP", "DTI PAT2"), ("DTI_RL", "DTI_LR")]
)
def test_other_names_make_no_pair(session, names):
    for number, name in enumerate(names, start=3):
        session.add(number, name)
    assert session.run() == ["run-1_dwi", "run-2_dwi"] and session.source_of("run-1") is None


def test_no_anatomical_image_passes_for_a_b0_or_a_field_map(session):
    session.add(3, "DTI_AP")
    session.add(4, "T2W_GRASE", B0, None, size=0.8, ScanningSequence=["SE", "EP"], **MAGNITUDE)
    session.add(
        5,
        "FLAIR_PA",
        B0,
        None,
        ScanningSequence=["SE", "IR", "EP"],
        InversionTime=2500,
        **MAGNITUDE,
    )
    session.add_gradient_echo(
        6, "MPR", [3], ImageType=["DERIVED", "SECONDARY", "DIFFUSION", "MPR"]
    )
    for number, kind in ((7, MAGNITUDE), (8, PHASE)):
        session.add_gradient_echo(number, "SWI", [7, 14], size=1.3, **kind)
    for path in session.add_gradient_echo(9, "T1", [3], Manufacturer="GE MEDICAL SYSTEMS").flat:
        file = pydicom.dcmread(path)
        file.add_new(0x00431039, "IS", [500, 0, 0, 0])
        file.save_as(path)
    for path in session.add_gradient_echo(10, "T1", [3], PixelSpacing=[1.25, 1.25]).flat:
        path.write_bytes(path.read_bytes().replace(b"1.25", b"1,25"))
    assert session.run() == ["dwi"] and session.said == ""


def test_a_stated_opposite_comes_before_a_series_without_a_direction(session):
    for number, name in ((3, "DTI"), (4, "DTI_AP"), (9, "DTI_PA")):
        session.add(number, name)
    assert session.run() == ["dir-AP_dwi", "dir-PA_dwi", "dwi"]
    assert "dir-PA" in session.source_of("AP").image.name and not session.source_of("sub-01")


def test_a_lost_volume_of_a_real_export_is_named(session, reference_data):
    shutil.copytree(
        reference_data / "dicom/siemens_xa61", session.dicom, copy_function=shutil.copyfile
    )
    next(p for p in session.dicom.iterdir() if pydicom.dcmread(p).InstanceNumber == 4).write_text(
        ""
    )
    assert session.run() == ["dwi"] and "lacks its images 4" in session.said


def test_anatomical_images_come_only_when_they_are_asked_for(session):
    session.add(3, "DTI")
    for number, name in enumerate(("t1_mprage_sag", "Ax T2 FSE", "T2 FLAIR", "t2star"), start=4):
        session.add_gradient_echo(number, name, [3], **MAGNITUDE)
    assert session.run("--dry-run") == [] and "anat/" not in session.table
    assert session.run("--anatomical") == ["T1w", "T2w", "dwi"] and "the face" in session.said
    session.assert_valid()
