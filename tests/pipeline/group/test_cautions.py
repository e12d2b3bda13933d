"""Tables of people and mixtures of scans that could give a plausible wrong result."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from testbed.cohort import simulate_cohort, write_outputs
from ulfdmri.outputs.acquisition import Acquisition
from ulfdmri.outputs.names import record_path
from ulfdmri.outputs.record import ProcessingRecord
from ulfdmri.pipeline.cli.app import main
from ulfdmri.pipeline.group import level

COHORT = simulate_cohort([12, 12], tracts=2, patient_shares=[0.5, 0.5], ageing=0)
PEOPLE = COHORT.participants
LOW = Acquisition("ulf", False, (3.5, 3.5, 3.5), (700,), 9)
HIGH = Acquisition("high", False, (2.0, 2.0, 2.0), (1000,), 64)


class Study:
    def __init__(self, root, capsys):
        self.root, self.capsys = root, capsys
        (root / "bids").mkdir()
        self.scan("ses-a", COHORT.observed, lambda person: LOW)
        self.describe()

    def scan(self, session, values, acquisition):
        write_outputs(self.root / "out", COHORT, values, session)
        for person in PEOPLE.index:
            self.record(f"{person}_{session}", acquisition(person))

    def record(self, scan, acquisition):
        path = record_path(self.root / "out", scan)
        path.parent.mkdir(exist_ok=True)
        path.write_text(ProcessingRecord(acquisition=acquisition).to_json())

    def describe(self, **columns):
        PEOPLE.assign(**columns).to_csv(self.root / "bids/participants.tsv", sep="\t")

    def run(self, *flags):
        """The warnings."""
        self.capsys.readouterr()
        assert main([self.root / "bids", self.root / "out", "group", *flags]) == 0
        return " ".join(self.capsys.readouterr().err.split())

    def table(self, name):
        return pd.read_csv(self.root / f"out/group/{name}.tsv", sep="\t")


@pytest.fixture
def study(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(level, "group_page", lambda *_: "")
    return Study(tmp_path, capsys)


def test_a_sound_study_gets_no_warning(study):
    study.record("sub-0001_ses-a", replace(LOW, voxel_size=(3.4, 3.5, 3.5), b_values=(705,)))
    flags = "--site-column", "site", "--group-column", "group", "--harmonise", "combat"
    assert study.run(*flags, "--model", "group + age") == ""


@pytest.mark.parametrize(
    ("values", "odd"),
    [(np.linspace(0.5, 6, 24), 118), (np.linspace(20, 40, 24), 99), (np.arange(24) % 2, 9)],
)
def test_a_true_value_far_from_the_others_is_kept_unless_it_is_named(study, values, odd):
    study.describe(x=np.r_[odd, values[1:]])
    assert f"were kept: {odd} on line 2" in study.run("--model", "x")
    assert set(study.table("model_tests").subjects) == {24}
    assert "were kept" not in study.run("--model", "x", "--missing-codes", odd)
    assert set(study.table("model_tests").subjects) == {23}


@pytest.mark.parametrize("code", [999, -999])
def test_a_plain_code_is_missing_unless_there_are_none(study, code):
    study.describe(age=np.r_[code, PEOPLE.age[1:]])
    assert f"read as missing: {code} on line 2" in study.run("--model", "age")
    assert set(study.table("model_tests").subjects) == {23}
    study.run("--model", "age", "--missing-codes", "none")
    assert set(study.table("model_tests").subjects) == {24}


def test_coded_diagnoses_get_a_hint_and_are_harmonised_as_their_names_are(study):
    codes, found = 1 + np.arange(24) % 3, []
    flags = "--site-column", "site", "--harmonise", "combat", "--model"
    study.describe(diagnosis=codes)
    assert "write C(diagnosis)" in study.run("--model", "diagnosis")
    for values in (codes, np.array(list("_abc"))[codes]):
        study.describe(diagnosis=values)
        assert study.run(*flags, "C(diagnosis)") == ""
        found.append(study.table("tracts_harmonised").fa)
    np.testing.assert_allclose(*found)


def test_a_site_that_was_mistyped_once_is_named(study):
    study.describe(site=["South."] + ["South"] * 11 + ["North"] * 12)
    said = study.run("--site-column", "site")
    assert "Only sub-0001 has the site 'South.'" in said and "is much like 'South'" in said


@pytest.mark.parametrize("flags", [("--group-column", "group"), ("--model", "group + age")])
def test_groups_with_protocols_of_their_own_are_warned_of(study, flags):
    for person in PEOPLE.index[PEOPLE.group == "patient"]:
        study.record(f"{person}_ses-a", replace(LOW, b_values=(900,)))
    said = study.run(*flags, "--site-column", "site")
    assert "group is confounded with the protocol" in said and "at b=900" in said


def test_sites_with_protocols_of_their_own_are_allowed_for(study):
    for person in PEOPLE.index[PEOPLE.site == "site2"]:
        study.record(f"{person}_ses-a", HIGH)
    study.describe(group=np.where(np.r_[np.arange(12) < 3, np.arange(12) < 10], "a", "b"))
    assert "group is confounded with the protocol" in study.run("--group-column", "group")
    assert study.run("--group-column", "group", "--site-column", "site") == ""
    assert study.run("--model", "group + site") == ""


@pytest.mark.parametrize("other", [HIGH, replace(LOW, calibrated=True)])
def test_scans_of_another_scale_are_no_repeats_and_the_remedy_works(study, other):
    flags, names = ("--group-column", "group", "--model", "group"), ("group_tests", "model_tests")
    study.run(*flags)
    alone = [study.table(name) for name in names]
    study.scan("ses-b", COHORT.observed + 5, lambda person: other)
    shutil.rmtree(study.root / "out/sub-0024/ses-b")
    record_path(study.root / "out", "sub-0024_ses-b").unlink()
    said = study.run(*flags)
    assert "no repeats" in said and "sub-0001_ses-b" in said and "--exclude-scans" in said
    assert len(study.table("quality")) == 47 and not (study.root / "out/group/retest.tsv").exists()
    for name, expected in zip(names, alone, strict=True):
        pd.testing.assert_frame_equal(study.table(name), expected)
    (study.root / "list.tsv").write_text("scan\n" + "".join(f"{p}_ses-a\n" for p in PEOPLE.index))
    assert "no repeats" not in study.run(*flags, "--exclude-scans", study.root / "list.tsv")
    assert study.table("quality").scan.str.endswith("ses-b").all()


def test_a_model_that_names_the_scanner_compares_the_scales(study):
    study.scan("ses-b", COHORT.observed + np.linspace(4, 6, 24)[:, None], lambda person: HIGH)
    study.run("--model", "session")
    fa = study.table("model_tests").query("measure == 'fa'")
    np.testing.assert_allclose(fa.estimate, 0.02 * 5, rtol=1e-5)


def test_a_run_cannot_be_excluded_from_its_combined_scan(study, capsys):
    runs, name = ["sub-0001_ses-a_run-1", "sub-0001_ses-a_run-2"], "sub-0001_ses-a"
    for scan, record in ((runs[0], {}), (name, {"runs": runs, "covers": runs, "serial": 1})):
        record_path(study.root / "out", scan).write_text(ProcessingRecord(**record).to_json())
    (study.root / "list.tsv").write_text(f"scan\n{runs[0]}\n")
    flags = "group", "--exclude-scans", study.root / "list.tsv"
    assert main([study.root / "bids", study.root / "out", *flags]) == 65
    assert f"is combined into {name}" in capsys.readouterr().err
