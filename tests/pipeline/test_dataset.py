import json
import shutil

import numpy as np
import pytest

from testbed.oblique_phantom import add_scan, beside, phantom
from ulfdmri.algorithms.dwi.phase_encoding import PhaseEncoding
from ulfdmri.algorithms.errors import InputError
from ulfdmri.pipeline.bids.dataset import find_series
from ulfdmri.pipeline.bids.field_strength import detect_field
from ulfdmri.pipeline.console.status import Refusal

SCAN = phantom()[0]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    for name in ("sub-01_ses-a_run-1", "sub-01_ses-a_run-2", "sub-01_ses-b_acq-x", "sub-010"):
        image = add_scan(root, name)
    add_scan(root, "sub-010_part-phase")
    image.with_name(f"._{image.name}").write_bytes(b"macOS leaves these")
    shutil.copytree(root / "sub-010", root / "derivatives" / "other" / "sub-010")
    return root


def names(*args, **kwargs):
    return [series.name for series in find_series(*args, **kwargs)]


def test_sessions_runs_and_acquisitions(study):
    assert names(study) == [
        "sub-010",
        "sub-01_ses-a_run-1",
        "sub-01_ses-a_run-2",
        "sub-01_ses-b_acq-x",
    ]


@pytest.mark.parametrize(("subject", "session"), [("01", "b"), ("sub-01", "ses-b")])
def test_labels_with_or_without_their_prefix(study, subject, session):
    assert names(study, [subject], [session]) == ["sub-01_ses-b_acq-x"]


@pytest.mark.parametrize(
    ("subjects", "sessions", "listed"),
    [(["1"], [], "sub-01, sub-010"), ([], ["c"], "ses-a, ses-b")],
)
def test_a_label_that_matches_nothing_lists_those_found(study, subjects, sessions, listed):
    with pytest.raises(Refusal, match=listed) as refusal:
        find_series(study, subjects, sessions)
    assert refusal.value.status == 66


def test_filter_file(study, tmp_path):
    filters = tmp_path / "filters.json"
    filters.write_text('{"dwi": {"session": "*", "run": [2, null]}}', encoding="utf-16")
    assert names(study, filter_file=filters) == ["sub-01_ses-a_run-2", "sub-01_ses-b_acq-x"]
    filters.write_text('{"dwi": {"acq": "x"}}')
    with pytest.raises(InputError, match="acq: x is not a PyBIDS entity"):
        find_series(study, filter_file=filters)


def test_tables_and_sidecars_are_inherited(tmp_path):
    image = add_scan(tmp_path, "sub-01_acq-a", sidecar={"EchoTime": 0.08})
    beside(image, ".bval").rename(tmp_path / "acq-a_dwi.bval")
    beside(image, ".bvec").rename(tmp_path / "dwi.bvec")
    (tmp_path / "dwi.bval").write_text("0 1")
    (tmp_path / "acq-b_dwi.json").write_text('{"Manufacturer": "Other"}')
    (tmp_path / "dwi.json").write_text('{"EchoTime": 1, "FlipAngle": 90}', encoding="utf-8-sig")
    (series,) = find_series(tmp_path)
    assert series.sidecars()[0] == {"EchoTime": 0.08, "FlipAngle": 90}
    np.testing.assert_array_equal(series.read().gradients.bvals, SCAN.gradients.bvals)


def test_single_volumes_are_joined_in_the_order_of_their_runs(tmp_path):
    for volume in range(13):
        add_scan(tmp_path, f"sub-01_run-{volume + 1}", SCAN.select([volume]))
    (series,) = find_series(tmp_path)
    assert series.name == "sub-01"
    np.testing.assert_array_equal(series.read().data, SCAN.data)
    np.testing.assert_allclose(
        series.read().gradients.directions, SCAN.gradients.directions, atol=1e-6
    )


def test_an_image_stored_twice_is_refused(tmp_path):
    image = add_scan(tmp_path)
    shutil.copy(image, image.with_suffix(""))
    with pytest.raises(InputError, match=r"as \.nii and as \.nii\.gz"):
        find_series(tmp_path)[0].read()


@pytest.mark.parametrize(
    ("metadata", "field"),
    [
        ({"MagneticFieldStrength": 0.006}, "ulf"),
        ({"MagneticFieldStrength": "64 mT"}, "ulf"),
        ({"MagneticFieldStrength": 64, "Manufacturer": "HYPERFINE Inc."}, "ulf"),
        ({"MagneticFieldStrength": 3, "ImagingFrequency": 2.7}, "ulf"),
        ({"MagneticFieldStrength": "3T"}, "high"),
        ({"ImagingFrequency": 63.9}, "high"),
        ({"MagneticFieldStrength": [None]}, "high"),
    ],
)
def test_field_strength(metadata, field):
    assert detect_field(metadata).method == field


def test_a_real_hyperfine_sidecar(reference_data):
    choice = detect_field(json.loads((reference_data / "hyperfine_sidecar.json").read_text()))
    assert choice.method == "ulf" and "0.063 T" in choice.reason


@pytest.mark.parametrize(
    ("sidecar", "expected"),
    [
        ({"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}, PhaseEncoding(1, -1, 0.05)),
        ({"PhaseEncodingDirection": "i", "TotalReadoutTime": "soon"}, PhaseEncoding(0, 1)),
        ({"PhaseEncodingAxis": "k"}, PhaseEncoding(2)),
        ({"PhaseEncodingDirection": ["j"]}, None),
    ],
)
def test_a_series_carries_its_phase_encoding(tmp_path, sidecar, expected):
    add_scan(tmp_path, sidecar=sidecar)
    (series,) = find_series(tmp_path)
    assert series.phase_encoding() == expected


def test_joined_volumes_keep_all_their_sidecars(tmp_path):
    sidecars = [{"PhaseEncodingDirection": direction} for direction in ("j", "j-")]
    for run, sidecar in enumerate(sidecars):
        add_scan(tmp_path, f"sub-01_run-{run}", phantom()[0].select([run]), sidecar=sidecar)
    (series,) = find_series(tmp_path)
    assert list(series.sidecars()) == sidecars and series.phase_encoding() is None
