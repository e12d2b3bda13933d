import json

import numpy as np
import pandas as pd
import pytest

from testbed.cohort import simulate_cohort
from ulfdmri.pipeline.cli.tool import main

MEASURES = ["fa", "md", "rd"]


@pytest.fixture
def table():
    cohort = simulate_cohort([12, 12, 12], tracts=3)
    values = pd.DataFrame(cohort.observed, cohort.participants.index, MEASURES)
    return cohort.participants.assign(session=1, note="=1+1").join(values).reset_index()


@pytest.fixture
def harmonise(tmp_path):
    def run(table, *flags, status=0, **saving):
        source, out = tmp_path / "in.tsv", tmp_path / "out.tsv"
        table.to_csv(source, **{"sep": "\t", "index": False, **saving})
        out.unlink(missing_ok=True)
        site = [] if "--model" in flags else ["--site-column", "site"]
        assert main(["harmonise", source, out, *site, *flags]) == status
        assert out.exists() == (status == 0)
        return None if status else pd.read_csv(out, sep="\t", float_precision="round_trip")

    return run


def test_rows_and_columns_stay_with_raw_copies(harmonise, table):
    result = harmonise(table, "--keep", "age", "group")
    assert list(result) == [*table, "fa_raw", "md_raw", "rd_raw"]
    assert result.fa_raw.equals(table.fa) and result.age.equals(table.age)
    assert set(result.note) == {"'=1+1"}
    before, after = (np.ptp((t.fa + 0.05 * t.age).groupby(t.site).mean()) for t in (table, result))
    assert after < 0.35 * before


def test_a_european_spreadsheet_gives_the_same(harmonise, table):
    saved = harmonise(table, "--keep", "age", sep=";", decimal=",", encoding="utf-16")
    pd.testing.assert_frame_equal(saved, harmonise(table, "--keep", "age"))


def test_a_long_table_has_a_feature_for_each_tract(harmonise, table):
    long = table.melt(["participant_id", "site", "age"], MEASURES, "tract", "value")
    expected = harmonise(table, "--keep", "age")[MEASURES].to_numpy().T.ravel()
    np.testing.assert_allclose(harmonise(long, "--keep", "age").value, expected)


def test_unknown_columns_of_a_long_table_are_never_pooled(harmonise, table, capsys):
    long = table.melt(["participant_id", "site", "age"], MEASURES, "what", "value")
    harmonise(long, "--keep", "age", status=65)
    assert "differ in what" in capsys.readouterr().err
    flags = "--keep", "age", "--feature-columns", "what", "--subject-column", "record"
    named = harmonise(long.rename(columns={"participant_id": "record"}), *flags)
    assert "108 rows of 36 subjects" in capsys.readouterr().out
    expected = harmonise(table, "--keep", "age")[MEASURES].to_numpy().T.ravel()
    np.testing.assert_allclose(named.value, expected)


def test_a_table_without_subjects_is_warned_of(harmonise, table, capsys):
    harmonise(table.drop(columns="participant_id"), "--keep", "age")
    assert "each row counts as another person" in capsys.readouterr().err


def test_a_saved_model_treats_a_later_subject_alike(harmonise, table, tmp_path, capsys):
    model = tmp_path / "model.json"
    fitted = harmonise(table, "--keep", "age", "group", "--save-model", model)
    later = harmonise(table[-1:], "--model", model)
    np.testing.assert_allclose(later[MEASURES], fitted[MEASURES][-1:], rtol=1e-12)
    harmonise(table.assign(site="new"), "--model", model, status=65)
    model.write_text(json.dumps(json.loads(model.read_text()) | {"format_version": 99}))
    harmonise(table, "--model", model, status=65)
    errors = capsys.readouterr().err
    assert "knows no site new" in errors and "its format is not" in errors


def test_a_subject_without_a_site_is_named_and_keeps_raw_values(harmonise, table, capsys):
    result = harmonise(table.assign(site=table.site.where(table.index != 4)), "--keep", "age")
    assert "sub-0005" in capsys.readouterr().err
    assert result.fa.isna().tolist() == list(table.index == 4) and result.fa_raw.equals(table.fa)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda t: t[:12], "only one site"),
        (lambda t: t[:25], "site3 has only one subject"),
        (lambda t: t.iloc[[*range(25), 24]], "site3 has only one subject"),
        (lambda t: t.assign(group=t.site == "site1"), "group is confounded with the site"),
        (lambda t: t.assign(fa_raw=t.fa), "harmonised already"),
        (lambda t: t.assign(fa=t.fa.round(3).astype(str) + " mm"), "numbers with a unit"),
    ],
)
def test_refusals(harmonise, table, capsys, change, reason):
    harmonise(change(table), "--keep", "age", "group", status=65)
    assert reason in capsys.readouterr().err


def with_cell(table, column, value, row=25):
    changed = table.astype({column: object})
    changed.loc[row, column] = value
    return changed


@pytest.mark.parametrize(("column", "code"), [("age", 999), ("age", -9), ("fa", -999)])
def test_a_code_for_a_missing_value_is_named_and_spoils_no_other_row(
    harmonise, table, capsys, column, code
):
    result = harmonise(with_cell(table, column, code), "--keep", "age")
    assert f"{code} on line 27" in capsys.readouterr().err
    np.testing.assert_allclose(
        result.fa, harmonise(with_cell(table, column, None), "--keep", "age").fa
    )


def test_a_slip_in_a_measure_is_left_out_of_the_fit(harmonise, table, capsys):
    result = harmonise(with_cell(table, "fa", 550), "--keep", "age").fa.drop(25)
    assert "fa 550 of sub-0026" in capsys.readouterr().err
    np.testing.assert_allclose(
        result, harmonise(with_cell(table, "fa", None), "--keep", "age").fa.drop(25)
    )


def test_a_capped_age_and_excel_s_own_encoding(harmonise, table, capsys):
    table = table.replace({"site": {"site1": "Zürich"}})
    result = harmonise(with_cell(table, "age", "89+"), "--keep", "age", encoding="cp1252")
    assert "89+ on line 27" in capsys.readouterr().err
    pd.testing.assert_frame_equal(result, harmonise(with_cell(table, "age", 89), "--keep", "age"))


def test_a_measure_that_is_constant_at_one_site_is_left(harmonise, table, capsys):
    table = table.assign(volume=table.md.where(table.site != "site1", 0))
    result = harmonise(table, "--keep", "age")
    assert "volume at site1" in capsys.readouterr().err and result.volume.equals(table.volume)
    np.testing.assert_allclose(
        result.fa, harmonise(table.drop(columns="volume"), "--keep", "age").fa
    )


def test_a_site_named_na_and_an_empty_file(harmonise, table, capsys):
    harmonise(table[:24].replace({"site": {"site1": "NA"}}), status=65)
    assert "NA was read as missing" in capsys.readouterr().err
    harmonise(pd.DataFrame(), status=65, header=False)
    assert "the file is empty" in capsys.readouterr().err


def test_growth_is_kept_as_a_curve(harmonise, capsys):
    rng = np.random.default_rng(0)
    age = np.r_[rng.uniform(0.1, 4, 60), rng.uniform(2, 18, 60)]
    true = np.log(age + 0.5)[:, None] + rng.normal(0, 0.05, (120, 3))
    table = pd.DataFrame(true + np.repeat([-0.2, 0.2], 60)[:, None], columns=MEASURES)
    result = harmonise(
        table.assign(id=range(120), site=np.repeat(["a", "b"], 60), age=age), "--keep", "age"
    )
    assert "smooth curve: age" in capsys.readouterr().out
    assert np.abs(result[MEASURES] - true).mean(axis=None) < 0.03


def test_travellers_fix_a_site_s_offset_that_its_own_people_would_hide(harmonise):
    rng = np.random.default_rng(0)
    person = np.r_[np.arange(30), np.arange(5), np.arange(15, 20)]
    site = np.r_[np.arange(30) // 15, [1] * 5, [0] * 5]
    levels = rng.normal(0, 1, (30, 3)) + (np.arange(30) // 15)[:, None]
    values = levels[person] + rng.normal(0, 0.05, (40, 3)) + 2 * site[:, None]
    table = pd.DataFrame(values, columns=MEASURES).assign(id=person, site=site, scan=range(40))
    change = (harmonise(table)[MEASURES] - values).groupby(site).mean()
    np.testing.assert_allclose(change.loc[0] - change.loc[1], 2, atol=0.15)


@pytest.mark.parametrize("age", [99, 4500])
def test_a_far_age_is_kept_with_a_warning_unless_it_is_named_as_a_code(
    harmonise, table, capsys, age
):
    young = with_cell(table.assign(age=table.age / 4), "age", age)
    assert harmonise(young, "--keep", "age").fa.notna().all()
    assert f"were kept: {age} on line 27" in " ".join(capsys.readouterr().err.split())
    named = harmonise(young, "--keep", "age", "--missing-codes", "-999", str(age))
    blank = harmonise(with_cell(young, "age", None), "--keep", "age")
    np.testing.assert_allclose(named.fa, blank.fa)


def test_with_no_codes_999_is_a_number(harmonise, table):
    changed = with_cell(with_cell(table, "age", 999), "fa", -999, row=3)
    result = harmonise(changed, "--keep", "age", "--missing-codes", "none")
    assert result.fa.notna().all() and result.age[25] == 999


def test_counts_that_become_negative_are_warned_of(harmonise, table, capsys):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(0.5, np.repeat([20, 200, 60], 12)[:, None], (36, 3)))
    result = harmonise(table.assign(**dict(zip(MEASURES, counts.T, strict=True))), "--keep", "age")
    negative = (result[MEASURES] < 0).sum()
    said = " ".join(capsys.readouterr().err.split())
    assert negative.any() and f"{negative.max()} of {negative.idxmax()}" in said
