"""Which file a scan's distortion is estimated from."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from testbed.echo_planar_study import Session
from testbed.oblique_phantom import add_scan, beside, phantom
from ulfdmri.algorithms.dwi.weighting import TableOptions
from ulfdmri.algorithms.errors import InputError
from ulfdmri.algorithms.preprocess.susceptibility.field_map import read_field
from ulfdmri.algorithms.preprocess.susceptibility.sources import FieldMapFiles
from ulfdmri.pipeline.bids.dataset import find_series
from ulfdmri.pipeline.bids.field_maps import pair
from ulfdmri.pipeline.bids.grouping import combined
from ulfdmri.pipeline.cli.app import main

HEAD = Session(*phantom(), np.zeros(phantom()[1].shape, "f4"), 10.0)


def pairing(root, requested="auto", name="sub-01"):
    series = next(each for each in find_series(root) if each.name.startswith(name))
    return pair(series, HEAD.scan.grid, requested, TableOptions())


def test_the_firmest_link_wins(tmp_path):
    image = HEAD.add_run(tmp_path, "sub-01", B0FieldSource="chosen")
    HEAD.add_epi(tmp_path, "sub-01_acq-near_dir-AP")
    assert "acq-near_dir-AP_epi.nii.gz, by the same session" in pairing(tmp_path).choice.reason
    HEAD.add_field_map(tmp_path, "sub-01", IntendedFor=f"bids::sub-01/dwi/{image.name}")
    assert "phasediff.nii.gz, by IntendedFor" in pairing(tmp_path).choice.reason
    HEAD.add_epi(tmp_path, "sub-01_acq-z_dir-AP", B0FieldIdentifier=["other", "chosen"])
    assert "acq-z_dir-AP_epi.nii.gz, by B0FieldSource" in pairing(tmp_path).choice.reason
    assert pairing(tmp_path, "fieldmap").choice.method == "fieldmap"


def test_what_is_no_partner(tmp_path):
    HEAD.add_run(tmp_path, "sub-01_ses-a_run-1")
    HEAD.add_run(tmp_path, "sub-01_ses-a_run-2")
    HEAD.add_run(tmp_path, "sub-01_ses-b", sign=-1)
    HEAD.add_epi(tmp_path, "sub-01_ses-a_dir-PA", sign=1)
    HEAD.add_epi(tmp_path, "sub-01_ses-a_dir-AP", IntendedFor=["ses-a/func/sub-01_bold.nii.gz"])
    found = pairing(tmp_path)
    assert found.source is None and found.warnings == []
    with pytest.raises(InputError, match="no usable opposite phase encoding"):
        pairing(tmp_path, "reverse")


def test_a_b0_run_is_a_partner_and_no_scan(tmp_path, capsys):
    HEAD.add_run(tmp_path / "bids", "sub-01_dir-PA")
    replace(HEAD, scan=HEAD.scan.select([0, 0])).add_run(
        tmp_path / "bids", "sub-01_dir-AP", sign=-1
    )
    assert pairing(tmp_path / "bids", name="sub-01_dir-PA").source.volumes == (0, 1)
    assert (
        main([tmp_path / "bids", tmp_path / "out", "participant", "--dry-run", "--combine-runs"])
        == 0
    )
    assert "1 scan would run" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("sidecar", "lacking"),
    [
        ({"PhaseEncodingAxis": "j", "TotalReadoutTime": 0.05}, "PhaseEncodingDirection"),
        ({"PhaseEncodingDirection": "j", "TotalReadoutTime": 50}, "TotalReadoutTime"),
        ({"PhaseEncodingDirection": "j", "EffectiveEchoSpacing": 0.0005}, None),
    ],
)
def test_a_field_map_needs_the_polarity_and_the_time(tmp_path, sidecar, lacking):
    add_scan(tmp_path, sidecar=sidecar)
    HEAD.add_field_map(tmp_path, "sub-01")
    found = pairing(tmp_path)
    assert (found.source is None) == bool(lacking)
    assert [lacking in warning for warning in found.warnings] == [True] * bool(lacking)


def test_a_damaged_partner_is_named(tmp_path):
    HEAD.add_run(tmp_path, "sub-01")
    image = HEAD.add_epi(tmp_path, "sub-01_dir-AP")
    image.write_bytes(image.read_bytes()[:-2000])
    (warning,) = pairing(tmp_path).warnings
    assert image.name in warning and "truncated" in warning


def test_multipart_ids_split_a_session_and_suggest_the_flag(tmp_path, capsys):
    for name, part in (("acq-a_run-1", "x"), ("acq-a_run-2", "x"), ("acq-b_run-1", "y")):
        add_scan(
            tmp_path / "bids", f"sub-01_{name}", sidecar={"MultipartID": part, "EchoTime": 0.08}
        )
    names = [series.name for series in combined(find_series(tmp_path / "bids"))]
    assert names == ["sub-01_acq-a", "sub-01_acq-b_run-1"]
    command = [tmp_path / "bids", tmp_path / "out", "participant", "--dry-run"]
    assert main(command) == 0 and "--combine-runs joins" in capsys.readouterr().out
    sidecar = beside(tmp_path / "bids/sub-01/dwi/sub-01_acq-a_run-2_dwi", ".json")
    sidecar.write_text(json.dumps({"MultipartID": "x", "EchoTime": 0.11}))
    assert main([*command, "--combine-runs"]) == 65 and "echo time" in capsys.readouterr().err


def test_a_real_siemens_phase_difference_is_read_in_hertz(reference_data):
    base = reference_data / "epi/sub-phantom/fmap/sub-phantom"
    phase, magnitude = (
        base.with_name(f"sub-phantom_{end}.nii.gz") for end in ("phasediff", "magnitude1")
    )
    hertz, trusted, *_ = read_field(FieldMapFiles((phase,), magnitude, 0.00246))

    by_hand = nib.load(phase).get_fdata() / 8192 / 0.00246
    assert trusted.sum() > 10_000 and by_hand[trusted].std() > 3
    assert np.median(np.abs(hertz - by_hand)[trusted]) < 1


@pytest.mark.parametrize("place", ["fmap/sub-01_dir-AP_dwi", "dwi/sub-01_dir-AP_sbref"])
def test_a_partner_under_another_name_is_found(tmp_path, place):
    HEAD.add_run(tmp_path, "sub-01", B0FieldSource="pair")
    image = HEAD.add_epi(tmp_path, "sub-01_dir-AP", B0FieldIdentifier="pair")
    for extension in (".nii.gz", ".json"):
        beside(image, extension).rename(tmp_path / "sub-01" / (place + extension))
    assert place.partition("/")[2] in pairing(tmp_path).choice.reason


def test_a_map_that_only_a_functional_run_names_is_not_used(tmp_path):
    HEAD.add_run(tmp_path, "sub-01")
    HEAD.add_field_map(tmp_path, "sub-01", B0FieldIdentifier="map")
    assert pairing(tmp_path).source
    (bold := tmp_path / "sub-01/func/sub-01_task-rest_bold.nii.gz").parent.mkdir()
    bold.touch()
    (tmp_path / "task-rest_bold.json").write_text('{"B0FieldSource": "map"}')
    assert pairing(tmp_path).source is None


def test_swapped_echo_times_and_an_estimated_readout_time(tmp_path):
    add_scan(tmp_path, sidecar={"PhaseEncodingDirection": "j", "EstimatedTotalReadoutTime": 0.03})
    HEAD.add_field_map(tmp_path, "sub-01", EchoTime1=0.00738, EchoTime2=0.00492)
    assert pairing(tmp_path).source.echo_gap == pytest.approx(0.00246)
