"""Reference ranges and changes between visits, on tables with known truth."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from testbed.norms import WITHIN, group_table, tract_table, true_fa, write_people
from ulfdmri import run_app
from ulfdmri.algorithms.statistics.reference_ranges import ReferenceRange
from ulfdmri.outputs.acquisition import Acquisition
from ulfdmri.outputs.names import record_path
from ulfdmri.outputs.record import ProcessingRecord

CONTROLS = "--controls", "group=control", "--keep", "age", "sex", "--site-column", "site"


def edit(path, **columns):
    pd.read_csv(path, sep="\t").assign(**columns).to_csv(path, sep="\t", index=False)


def said(capsys):
    return " ".join("".join(capsys.readouterr()).split())


def acquired(root, name, b_value, visit=1):
    scan = f"{name}_ses-{visit}"
    protocol = Acquisition("ulf", False, (3.5,) * 3, (b_value,), 9)
    (path := record_path(root / "out", scan)).parent.mkdir(exist_ok=True)
    table = tract_table(root, name, visit).relative_to(root / "out")
    record = ProcessingRecord(scan=scan, acquisition=protocol, fingerprint="1", files=[str(table)])
    path.write_text(record.to_json())


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    root = tmp_path_factory.mktemp("norms")
    people = write_people(root, 40, 30)
    edit(tract_table(root, "sub-0069"), fa=lambda t: t.fa - 0.15 * (t.tract == "Tract3"))
    for name in people.participant_id:
        acquired(root, name, 700)
    return root, people, group_table(root, "deviations", *CONTROLS)


def test_a_control_s_score_is_that_of_a_fit_without_them():
    rng = np.random.default_rng(0)
    design, values = np.column_stack([np.ones(12), rng.normal(size=(12, 2))]), rng.normal(size=12)
    expected, z = ReferenceRange.fit(design, values).scores(design, values, design, values)
    rest, first = design[1:], design[0]
    effects, squares, *_ = np.linalg.lstsq(rest, values[1:])
    error = np.sqrt(squares[0] / 8 * (1 + first @ np.linalg.solve(rest.T @ rest, first)))
    assert expected[0] == pytest.approx(first @ effects)
    assert stats.norm.cdf(z[0]) == pytest.approx(stats.t.cdf((values - expected)[0] / error, 8))


def test_healthy_values_are_usual_and_a_loss_stands_out(fitted):
    root, people, table = fitted
    assert " ".join(table) == "participant_id scan measure tract hemisphere value expected z q"
    true = table.participant_id.map(true_fa(people).set_axis(people.participant_id))
    assert np.sqrt(np.mean((table.expected - true) ** 2)) < 0.012
    worst = table.loc[table.z.idxmin()]
    assert (worst.participant_id, worst.tract) == ("sub-0069", "Tract3") and worst.q < 0.001
    assert table.z.drop(worst.name).std() == pytest.approx(1, abs=0.08)
    page = (root / "out/group.html").read_text()
    assert "no diagnosis" in page and page.index("person-sub-0069") == page.index("person-sub-")


def test_saved_norms_give_a_new_patient_the_same_scores_and_hold_nobody_s_values(fitted, tmp_path):
    root, people, table = fitted
    shutil.copytree(root / "bids", tmp_path / "bids")
    shutil.copytree(root / "out/sub-0069", tmp_path / "out/sub-0069")
    again = group_table(tmp_path, "deviations", "--norms", root / "out/group/norms.json")
    np.testing.assert_allclose(again.z, table.z[table.participant_id == "sub-0069"], rtol=1e-6)
    text = (root / "out/group/norms.json").read_text()
    assert "sub-" not in text and not any(f"{age:.3f}" in text for age in people.age)
    assert len(json.loads(text)["design"]["knots"]["age"]) > 2


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [
        ("protocol", 65, "another protocol"),
        ("definition", 65, "another definition"),
        ("site", 65, "knows no site C"),
        ("file", 65, "damaged"),
        ("age", 0, "extrapolated: sub-0069"),
    ],
)
def test_norms_hold_only_for_their_own_kind(fitted, tmp_path, capsys, fault, status, words):
    shutil.copytree(fitted[0] / "bids", tmp_path / "bids")
    shutil.copytree(fitted[0] / "out/sub-0069", tmp_path / "out/sub-0069")
    norms, people = shutil.copy(fitted[0] / "out/group/norms.json", tmp_path), tmp_path / "bids"
    {
        "protocol": lambda: acquired(tmp_path, "sub-0069", 1000),
        "definition": lambda: edit(tract_table(tmp_path, "sub-0069"), measured_in="map-1"),
        "site": lambda: edit(people / "participants.tsv", site="C"),
        "file": lambda: (tmp_path / "norms.json").write_text('{"format": "ulfdmri norms"}'),
        "age": lambda: edit(people / "participants.tsv", age=5),
    }[fault]()
    assert run_app([people, tmp_path / "out", "group", "--norms", norms, "--dry-run"]) == status
    assert words in said(capsys)


@pytest.mark.parametrize(
    ("controls", "value", "words"),
    [(5, "control", "5 controls cannot"), (9, "well", "Choose from")],
)
def test_too_few_controls_are_refused(tmp_path, capsys, controls, value, words):
    write_people(tmp_path, controls, 3)
    flags = "--controls", f"group={value}", *CONTROLS[2:], "--dry-run"
    assert run_app([tmp_path / "bids", tmp_path / "out", "group", *flags]) == 65
    assert words in said(capsys)


def test_a_change_is_judged_by_the_others_repeats(tmp_path):
    write_people(tmp_path, 12, 0, visits=2)
    edit(tract_table(tmp_path, "sub-0003", 2), fa=lambda t: t.fa - 0.1 * (t.tract == "Tract0"))
    table = group_table(tmp_path, "changes").query("tract == 'Tract0'").set_index("participant_id")
    own, others = table.loc["sub-0003"], table.change.drop("sub-0003")
    assert (own.first_visit, own.interval_from) == ("sub-0003_ses-1", "repeats")
    assert own.change == pytest.approx(-0.1, abs=0.03) and own.ci_high < 0
    margin = stats.t.isf(0.025, 11) * np.sqrt(np.mean(others**2))
    assert own.ci_high - own.change == pytest.approx(margin, rel=1e-4)


def test_one_patient_s_change_is_judged_by_the_errors_within_one_protocol(tmp_path, capsys):
    write_people(tmp_path, 0, 1, visits=10, errors=True)
    for visit in range(1, 11):
        acquired(tmp_path, "sub-0000", 1000 if visit == 3 else 700, visit)
    table = group_table(tmp_path, "changes")
    assert [visit[13:] for visit in table.visit.unique()] == [
        "2",
        "4",
        "5",
        "6",
        "7",
        "8",
        "9",
        "10",
    ]
    assert "show no change: sub-0000_ses-3" in said(capsys)
    assert set(table.interval_from) == {"standard errors"}
    np.testing.assert_allclose(table.ci_high - table.change, 1.96 * 2**0.5 * WITHIN, rtol=1e-3)


def test_visits_follow_their_times_and_stay_at_one_site(tmp_path, capsys):
    write_people(tmp_path, 0, 2, visits=3)
    (tmp_path / "bids/sub-0000").mkdir()
    (tmp_path / "bids/sub-0000/sub-0000_sessions.tsv").write_text(
        "session_id\tacq_time\tsite\nses-1\t2026-03-01\tA\nses-2\t2026-01-01\tA\nses-3\t2026-05-01\tB\n"
    )
    table = group_table(tmp_path, "changes", "--site-column", "site").query("visit < 'sub-0001'")
    assert {*table.first_visit, *table.visit} == {"sub-0000_ses-2", "sub-0000_ses-1"}
    assert set(table.first_visit) == {"sub-0000_ses-2"}
    assert "show no change: sub-0000_ses-3" in said(capsys)


def test_saved_norms_read_an_age_in_months_as_such(fitted, tmp_path, capsys):
    shutil.copytree(fitted[0] / "bids", tmp_path / "bids")
    shutil.copytree(fitted[0] / "out/sub-0069", tmp_path / "out/sub-0069")
    edit(tmp_path / "bids/participants.tsv", age=lambda table: 12 * table.age)
    (tmp_path / "bids/participants.json").write_text('{"age": {"Units": "months"}}')
    again = group_table(tmp_path, "deviations", "--norms", fitted[0] / "out/group/norms.json")
    np.testing.assert_allclose(again.z, fitted[2].z[-12:], rtol=1e-5)


def test_a_site_without_a_control_s_value_costs_only_that_site():
    design, values = np.column_stack([np.ones(9), np.arange(9) == 8]), np.r_[1:9, np.nan]
    z = ReferenceRange.fit(design, values).scores(design, np.ones(9), design, np.full(9, np.nan))[
        1
    ]
    assert np.isfinite(z).tolist() == [True] * 8 + [False]
