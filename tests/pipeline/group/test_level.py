import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from testbed.cohort import simulate_cohort, write_outputs
from ulfdmri import InputError, run_tool
from ulfdmri.outputs.record import ProcessingRecord
from ulfdmri.pipeline.cli.app import main
from ulfdmri.pipeline.group.tables import read_measures

DESIGN = ["--site-column", "site", "--group-column", "group", "--keep", "age"]
COMBAT = [*DESIGN, "--harmonise", "combat"]
COHORT = simulate_cohort([12, 12], tracts=4, patient_shares=[0.25, 0.75], ageing=0)
PATIENT = COHORT.participants.group.eq("patient").to_numpy()


def group(root, *flags):
    return main([root.with_name("bids"), root, "group", *flags])


def table(root, name):
    return pd.read_csv(root / "group" / f"{name}.tsv", sep="\t")


def make_study(folder, cohort=COHORT):
    """Patients have a low FA in the first tract. sub-0003 lacks a tract, and sub-0008 is odd."""
    values = cohort.observed - 5 * np.outer(PATIENT, [1, 0, 0, 0])
    values[2, 3], values[7, 2] = np.nan, 18
    write_outputs(folder / "out", cohort, values, "ses-a")
    (folder / "bids").mkdir()
    (folder / "out" / "participants.tsv").rename(folder / "bids" / "participants.tsv")
    return folder / "out"


def describe(root, participants, **saving):
    participants.to_csv(root.with_name("bids") / "participants.tsv", **{"sep": "\t", **saving})


@pytest.fixture
def study(tmp_path):
    return make_study(tmp_path)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    labels = COHORT.participants.site.replace({"site1": "<b>$x^$", "site2": "=1+1"})
    root = make_study(
        folder, replace(COHORT, participants=COHORT.participants.assign(site=labels))
    )
    write_outputs(folder / "3T", COHORT, COHORT.true, "ses-high")
    assert group(root, *COMBAT, "--reference", folder / "3T") == 0
    return root


def test_only_the_planted_difference_survives_the_site(finished):
    tests = table(finished, "group_tests").query("measure == 'fa' and grid == 'finest'")
    found = {name: list(own.q < 0.05) for name, own in tests.groupby("analysis")}
    assert found["harmonised, within sites"] == [True, False, False, False]
    fa = table(finished, "tracts").fa.to_numpy().reshape(24, 4)
    expected = stats.mannwhitneyu(fa[PATIENT, 1], fa[~PATIENT, 1], method="exact").pvalue
    assert tests.query("analysis == 'raw'").p.iloc[1] == pytest.approx(expected)


def test_raw_values_stay_beside_harmonised_ones(finished):
    both = table(finished, "tracts_harmonised")
    assert both.fa_raw.equals(table(finished, "tracts").fa)
    assert both.fa.isna().equals(both.fa_raw.isna())
    # The planted outlier is left out of the fit, and so stays in its site's mean.
    effects = table(finished, "site_effects").query("measure == 'fa'").reset_index().drop(index=2)
    effects = effects.mean(numeric_only=True)
    assert effects.eta_squared_harmonised < 0.2 * effects.eta_squared_raw


def test_the_outlier_is_flagged(finished):
    flagged = table(finished, "tracts").dropna(subset="outliers")
    first = flagged[flagged.outliers.str.contains("fa")]
    assert ("sub-0008", "ArcuateFasciculus") in zip(first.participant_id, first.tract, strict=True)
    assert table(finished, "outliers").participant_id[0] == "sub-0008"


def test_agreement_pairs_each_subject_with_their_reference(finished):
    fa = table(finished, "tracts").fa.to_numpy()
    paths = sorted(finished.parent.glob("3T/*/*/dwi/*_desc-tracts_stats.tsv"))
    reference = np.concatenate([pd.read_csv(path, sep="\t").fa_acquired for path in paths])
    row = table(finished, "agreement").query("measure == 'fa' and tract == 'all'").iloc[0]
    assert (row.pairs, row.bias) == (95, pytest.approx(np.nanmean(fa - reference), abs=1e-6))
    assert row.icc_z == pytest.approx(pd.Series(fa).corr(pd.Series(reference)), abs=0.005)


def test_the_page_is_self_contained_and_labels_stay_text(finished):
    page = (finished / "group.html").read_text()
    assert "&lt;b&gt;" in page and "<b>" not in page and "http" not in page.split("base64")[0]
    assert page.count("<img") == page.count('<img src="data:') > 10
    assert set(table(finished, "quality").site) == {"<b>$x^$", "'=1+1"}


def test_a_saved_model_serves_one_subject_and_no_stale_table_stays(finished, tmp_path):
    root = shutil.copytree(finished.parent, tmp_path / "copy") / "out"
    (root / "group" / "notes.txt").write_text("mine")
    model = ["--harmonise", "combat", "--harmonisation-model", root / "group/combat_model.json"]
    assert group(root, *model, "--participant-label", "0024") == 0
    expected = table(finished, "tracts_harmonised").fa[-4:]
    np.testing.assert_allclose(table(root, "tracts_harmonised").fa, expected)
    left = {path.stem for path in (root / "group").iterdir()}
    assert "notes" in left and not left & {"group_tests", "agreement", "site_effects"}


def test_a_saved_model_leaves_the_study_s_own(finished, tmp_path):
    root = shutil.copytree(finished.parent, tmp_path / "copy") / "out"
    own = (root / "group/combat_model.json").read_text()
    other = json.loads(own)
    other["combat"]["shift"] = np.zeros_like(other["combat"]["shift"], float).tolist()
    (tmp_path / "other.json").write_text(json.dumps(other))
    assert (
        group(root, "--harmonise", "combat", "--harmonisation-model", tmp_path / "other.json") == 0
    )
    assert (root / "group/combat_model.json").read_text() == own


def test_a_run_without_harmonisation_leaves_the_model(finished, tmp_path):
    root = shutil.copytree(finished.parent, tmp_path / "copy") / "out"
    assert group(root) == 0
    models = (each / "group/combat_model.json" for each in (root, finished))
    assert len({path.read_text() for path in models}) == 1


def test_subjects_processed_differently_are_warned_of(study, capsys):
    for subject, method in ("sub-0001", "n4"), ("sub-0002", "beta-dsw"):
        (study / subject / "log").mkdir()
        account = ProcessingRecord(choices=[{"step": "Bias correction", "method": method}])
        (study / subject / f"log/{subject}_ses-a_account.json").write_text(account.to_json())
    assert group(study) == 0
    assert "not all processed alike" in capsys.readouterr().err


def test_repeated_scans_count_once(study, finished):
    for path in list(study.glob("sub-000[1-6]/ses-a/dwi/*")):
        copy = study / str(path.relative_to(study)).replace("ses-a", "ses-b")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
    assert group(study, *COMBAT) == 0
    assert len(table(study, "quality")) == 30
    for name in ("group_tests", "discriminant", "site_effects"):
        pd.testing.assert_frame_equal(table(study, name), table(finished, name), atol=1e-6)


def test_failed_waiting_damaged_and_undescribed_scans_are_named(study, capsys):
    (study / "sub-0001/log").mkdir()
    failed = ProcessingRecord(scan="sub-0001_ses-a", failure="No streamlines.")
    (study / "sub-0001/log/sub-0001_ses-a_account.json").write_text(failed.to_json())
    (study.with_name("bids") / "sub-late/dwi").mkdir(parents=True)
    (study.with_name("bids") / "sub-late/dwi/sub-late_dwi.nii.gz").touch()
    next(study.glob("sub-0002/*/dwi/*.tsv")).write_text("")
    participants = COHORT.participants.assign(site=COHORT.participants.site.drop("sub-0005"))
    describe(study, participants, sep=";", decimal=",", encoding="utf-16")
    assert group(study, *COMBAT) == 65
    assert list(table(study, "left_out").scan) == ["sub-0001_ses-a", "sub-0002_ses-a", "sub-late"]
    assert "sub-0005" in capsys.readouterr().err
    both = table(study, "tracts_harmonised").set_index("participant_id")
    assert "sub-0001" not in both.index
    assert both.fa["sub-0005"].isna().all() and both.fa_raw["sub-0005"].notna().all()


@pytest.mark.parametrize(
    ("sites", "flags", "status", "reason"),
    [
        ("one", COMBAT, 65, "only one site"),
        (["lone"] + ["rest"] * 23, COMBAT, 65, "lone has only one subject"),
        (COHORT.participants.group, COMBAT, 65, "confounded with the site"),
        (None, [*COMBAT, "--reference-site", "x"], 65, "site1, site2"),
        (None, ["--group-column", "age"], 65, "2 to 6 groups"),
        (None, ["--group-column", "arm"], 65, "no column arm"),
        (None, [*DESIGN, "--harmonise", "rish"], 65, "needs a registration"),
        (None, ["--participant-label", "1"], 66, "sub-0001"),
        (None, ["--session-label", "b"], 66, "ses-a"),
        (None, [*COMBAT, "--dry-run"], 0, "Subjects: 24"),
    ],
)
def test_refusals_and_dry_runs_write_nothing(study, capsys, sites, flags, status, reason):
    if sites is not None:
        describe(study, COHORT.participants.assign(site=sites))
    assert group(study, *flags) == status
    assert reason in "".join(capsys.readouterr()) and not list(study.glob("group*"))


def test_a_measure_that_some_scans_or_the_saved_model_lack_is_named(study, capsys):
    paths = sorted(study.glob("sub-*/*/dwi/*_desc-tracts_stats.tsv"))
    whole = paths[0].read_text()
    for path in paths:
        pd.read_csv(path, sep="\t").drop(columns="rd").to_csv(path, sep="\t", index=False)
    assert group(study, *COMBAT) == 0
    model = shutil.copy(study / "group/combat_model.json", study.parent)
    paths[0].write_text(whole)
    capsys.readouterr()
    assert group(study, *COMBAT, "--harmonisation-model", model) == 0
    said = " ".join("".join(capsys.readouterr()).split())
    assert "tract tables lack rd" in said and "The model was fitted without rd" in said
    assert "Too few subjects" not in said


def measured_in(root, name, subjects="sub-*"):
    for path in root.glob(f"{subjects}/*/dwi/*_desc-tracts_stats.tsv"):
        own = pd.read_csv(path, sep="\t").assign(fa_se=0.01, md_se=1e-5, measured_in=name)
        own.to_csv(path, sep="\t", index=False, na_rep="n/a")


def said(capsys):
    return " ".join("".join(capsys.readouterr()).split())


def test_regions_of_an_earlier_version_are_pooled_only_with_a_warning(study, capsys):
    for index, path in enumerate(sorted(study.glob("sub-*/*/dwi/*_desc-tracts_stats.tsv"))):
        own = pd.DataFrame({"region": ["WhiteMatter"], "hemisphere": "L", "adc": 8e-4})
        own = own.assign(measured_in="atlas+anatomy") if index else own
        own.to_csv(path.with_name(path.name.replace("tracts", "regions")), sep="\t", index=False)
    assert group(study, "--dry-run") == 0
    text = said(capsys)
    assert "Region values of different" in text and "In sub-0001_ses-a, the column" in text


@pytest.mark.parametrize("grown", [1, 3])
def test_groups_with_unlike_ventricles_are_warned_of(study, capsys, grown):
    groups = pd.read_csv(study.parent / "bids/participants.tsv", sep="\t", index_col=0).group
    for path in study.glob("sub-*/*/dwi/*_desc-tracts_stats.tsv"):
        volume = 12_000 * (grown if groups[path.parts[-4]] == groups.iloc[0] else 1)
        own = pd.DataFrame(
            {"region": "Ventricles", "hemisphere": ["L", "R"], "volume_mm3": volume}
        )
        own.to_csv(path.with_name(path.name.replace("tracts", "regions")), sep="\t", index=False)
    assert group(study, "--group-column", "group", "--dry-run") == 0
    assert ("medians of 24 to 72 ml" in said(capsys)) == (grown == 3)


def test_two_definitions_are_pooled_only_with_a_warning(study, capsys):
    measured_in(study, "map-1", "sub-000[12]")
    assert group(study, "--dry-run") == 0
    assert "In sub-0001_ses-a, sub-0002_ses-a, the column measured_in" in said(capsys)
    measured_in(study, "map-1")
    assert group(study) == 0
    assert "measured_in" not in said(capsys)
    assert list(table(study, "tracts"))[-4:] == ["outliers", "fa_se", "md_se", "measured_in"]


@pytest.mark.parametrize(
    ("fitted", "applied", "warned"),
    [
        (None, None, False),
        (None, "map-1", True),
        ("map-1", "map-1", False),
        ("map-1", "map-2", True),
    ],
)
def test_a_saved_model_warns_of_another_definition(
    study, tmp_path, capsys, fitted, applied, warned
):
    if fitted:
        measured_in(study, fitted)
    assert group(study, *COMBAT) == 0
    model = json.loads((study / "group/combat_model.json").read_text())
    if not fitted:
        del model["definitions"]
        model["format_version"] = 1
    (tmp_path / "model.json").write_text(json.dumps(model))
    if applied:
        measured_in(study, applied)
    saved = "--harmonisation-model", tmp_path / "model.json"
    assert group(study, "--harmonise", "combat", *saved) == 0
    assert ("saved model was fitted to" in said(capsys)) == warned
    words = [study / "group/tracts.tsv", tmp_path / "out.tsv", "--model", saved[1]]
    assert run_tool(["harmonise", *words]) == 0
    assert ("saved model was fitted to" in said(capsys)) == warned


def test_a_reference_of_another_definition_is_named(study, tmp_path, capsys):
    write_outputs(tmp_path / "3T", COHORT, COHORT.true, "ses-high")
    measured_in(study, "map-1")
    assert group(study, "--reference", tmp_path / "3T", "--dry-run") == 0
    assert "reference scans have another definition of CorticospinalTract L" in said(capsys)


@pytest.mark.parametrize(
    "saving", [{"sep": ";", "decimal": ","}, {"encoding": "utf-16"}, {"na_rep": "NA"}]
)
def test_a_scan_s_table_that_a_spreadsheet_saved_again_reads_the_same(study, saving):
    path = next(study.glob("sub-0003/*/dwi/*.tsv"))
    path.write_text(path.read_text().replace("\tL\t", "\tn/a\t", 1))
    before = read_measures(path)
    pd.read_csv(path, sep="\t").to_csv(path, **{"sep": "\t", "index": False, **saving})
    pd.testing.assert_frame_equal(read_measures(path).fillna(np.nan), before, check_dtype=False)


@pytest.mark.parametrize(("old", "new"), [("400", "TRUE"), ("400", "inf"), ("\tL", '\t"L')])
def test_a_scan_s_table_that_pandas_would_misread_is_refused(study, old, new):
    path = next(study.glob("sub-0001/*/dwi/*.tsv"))
    path.write_text(path.read_text().replace(old, new, 2))
    with pytest.raises(InputError):
        read_measures(path)
