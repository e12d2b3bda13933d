"""Ages in the tables of people, and the verdicts of infants and of scans that fit no atlas."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import low_field_head
from testbed.oblique_phantom import add_scan
from ulfdmri import InputError, load_results, read_scan, run_app
from ulfdmri.outputs.record import ProcessingRecord
from ulfdmri.outputs.verdict import verdict
from ulfdmri.pipeline.bids.people import ages
from ulfdmri.pipeline.cli.tool import main as tool

UNITS = {
    "years": 1,
    "Year": 1,
    "y": 1,
    "yrs": 1,
    "months": 12,
    "mo": 12,
    "weeks": 52.18,
    "d": 365.25,
}


def record_of(out, name):
    return ProcessingRecord.load(out / name / "log" / f"{name}_account.json")


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0, 100), st.sampled_from(list(UNITS)), st.sampled_from(["age", "Age"]))
def test_an_age_is_in_its_sidecar_s_unit(tmp_path_factory, years, unit, column):
    root = tmp_path_factory.mktemp("ages")
    (root / "participants.tsv").write_text(
        f"participant_id\t{column}\n01\t{years * UNITS[unit]:f}"
    )
    (root / "participants.json").write_text(json.dumps({column: {"Units": unit}}))
    assert ages(root, ["sub-01"]) == {"sub-01": pytest.approx(years, rel=1e-3, abs=1e-5)}


def test_the_finest_column_and_the_session_s_own_age_come_first(tmp_path):
    rows = "participant_id\tage\tage_months", "sub-a\t0\t6", "sub-b\t2\tn/a", "sub-c\t999\tn/a"
    (tmp_path / "participants.tsv").write_text("\n".join(rows))
    (tmp_path / "sub-b").mkdir()
    (tmp_path / "sub-b/sub-b_sessions.tsv").write_text("session_id\tage\nses-2\t3\n")
    scans = ["sub-a", "sub-b_ses-1", "sub-b_ses-2", "sub-c", "sub-d"]
    assert ages(tmp_path, scans) == {"sub-a": 0.5, "sub-b_ses-1": 2, "sub-b_ses-2": 3}


def test_one_cell_without_a_number_costs_only_itself(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tage\na\t0.5\nb\t20-25\nc\t89+\n")
    assert ages(tmp_path, ["sub-a", "sub-b", "sub-c"]) == {"sub-a": 0.5, "sub-c": 89}


@pytest.mark.parametrize("unit", ["trimesters", "weeks (PMA)"])
def test_an_unknown_unit_is_not_guessed(tmp_path, unit):
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-a\t3\n")
    (tmp_path / "participants.json").write_text(json.dumps({"age": {"Units": unit}}))
    with pytest.raises(InputError, match=r"participants\.json.*since birth"):
        ages(tmp_path, ["sub-a"])


def test_a_newborn_passes_with_its_age_and_is_asked_for_it_without(tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    assert tool(["simulate", str(bids), "--age", "0", "--protocol", "clinical"]) == 0
    for name in ("sub-02", "sub-03"):
        (bids / name / "dwi").mkdir(parents=True)
        for path in (bids / "sub-01/dwi").iterdir():
            shutil.copy(path, bids / name / "dwi" / path.name.replace("sub-01", name))
    with (bids / "participants.tsv").open("a") as table:
        table.write("sub-02\tn/a\nsub-03\t36\n")
    assert run_app([bids, out, "participant", "--super-resolution", "none"]) == 0
    known, unknown, wrong = (record_of(out, f"sub-0{number}") for number in (1, 2, 3))
    assert (verdict(known), known.warnings) == ("pass", [])
    assert len(unknown.warnings) == 1 and "give the age" in unknown.warnings[0]
    assert any("Check that age and its unit" in text for text in wrong.warnings)
    regions = load_results(out).regions.query("scan == 'sub-01'")
    assert regions.region.tolist()[-2:] == ["Ventricles"] * 2
    assert 2000 < regions.volume_mm3[-2:].sum() < 8000
    assert regions.adc[regions.region == "WhiteMatter"].between(1.1e-3, 1.5e-3).all()


def test_a_scan_that_fits_no_atlas_keeps_its_maps_and_is_flattened(tmp_path):
    made = low_field_head.scanned(motion=0)
    plain = low_field_head.scanned(motion=0, direction_gain=0).scan
    # The tissue is scrambled under the same shading.
    data, gain = plain.data.copy(), made.bias_field / made.bias_field[..., [2]]
    data[made.mask] = np.random.default_rng(0).permutation(data[made.mask])
    sidecar = {"MagneticFieldStrength": 0.064}
    add_scan(tmp_path / "bids", scan=plain.with_data(data * gain), sidecar=sidecar)
    flags = ["--motion-correction", "none", "--super-resolution", "none", "--streamlines", 200]
    flags += ["--output-spaces", "MNI152NLin2009aSym"]
    assert run_app([tmp_path / "bids", tmp_path / "out", "participant", *flags]) == 0
    record, folder = record_of(tmp_path / "out", "sub-01"), tmp_path / "out/sub-01/dwi"
    assert verdict(record) == "fail" and any("flattened" in text for text in record.warnings)
    assert pd.read_csv(folder / "sub-01_desc-regions_stats.tsv", sep="\t").md.isna().all()
    assert load_results(tmp_path / "out").image("sub-01", "fa").get_fdata()[made.mask].any()
    assert not list(folder.glob("*space-*"))
    weighted = ~plain.gradients.is_b0
    corrected = read_scan(folder / "sub-01_desc-preproc_dwi.nii.gz").data
    left = np.log(corrected.clip(1) / data.clip(1))[made.mask][:, weighted].std(axis=1)
    assert left.mean() < 0.35 * np.log(gain)[made.mask][:, weighted].std(axis=1).mean()
