import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.visits import simulate_visits
from ulfdmri.algorithms.statistics.formulas import Formula, FormulaError
from ulfdmri.algorithms.statistics.mixed import NotFitted, People, fit_linear
from ulfdmri.algorithms.statistics.model_matrix import model_matrix
from ulfdmri.algorithms.statistics.permutation import node_tests
from ulfdmri.algorithms.statistics.retest import retest

STUDY = simulate_visits()
TABLE, PEOPLE = (
    STUDY.table.assign(fa=STUDY.fa[:, 0]),
    People.of(STUDY.table.participant_id.to_numpy(str)),
)


def matrix(text, table=TABLE):
    return model_matrix(Formula.parse(text), table)


@pytest.mark.parametrize(
    "text",
    [
        "group * age + sex",
        "group + group:years",
        "site * (group + sex) - site:sex",
        "1 + I(age ** 2)",
    ],
)
def test_the_columns_are_those_of_formulaic(text):
    import formulaic

    theirs = formulaic.model_matrix(text, TABLE)
    pd.testing.assert_frame_equal(
        matrix(text).sort_index(axis=1), pd.DataFrame(theirs).astype(float).sort_index(axis=1)
    )


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('x')",
        "I(print(1))",
        "age + {1+1}",
        "fa ~ age",
        "age - 1",
        "(1|id)",
        "age +",
        "",
    ],
)
def test_code_and_nonsense_are_refused(text):
    with pytest.raises(FormulaError):
        Formula.parse(text)


@given(
    st.lists(
        st.sampled_from(
            ["a", "b", "+", "-", "*", ":", "(", ")", "1", "I", "**", "2", ",", "`", "spline"]
        )
    ).map(" ".join)
)
def test_a_formula_is_refused_or_survives_being_written(text):
    with contextlib.suppress(FormulaError):
        formula = Formula.parse(text)
        assert formula.terms and all(formula.columns)


def test_levels_and_knots_that_print_alike_each_get_a_column():
    codes = 20240101.0 + np.arange(len(TABLE)) % 3
    found = matrix("C(code)", TABLE.assign(code=codes))
    assert list(found)[1:] == ["C(code)[T.20240102]", "C(code)[T.20240103]"]
    np.testing.assert_array_equal(found.iloc[:, 1:], codes[:, None] == [20240102, 20240103])
    years = TABLE.assign(year=np.linspace(2020, 2021.5, len(TABLE)))
    knots = [name.removeprefix("spline(year)") for name in matrix("spline(year)", years)][1:]
    assert knots == ["[2020.5 vs 2020]", "[2021 vs 2020]", "[2021.5 vs 2020]"]


def test_terms_keep_their_released_names_and_order():
    table = TABLE.assign(dose=np.resize([2, 10, 0.5], len(TABLE)), **{"my age": TABLE.age})
    assert list(matrix("site:C(dose) + site + C(dose) + log(`my age`):sex", table)) == [
        "Intercept",
        *("site[T.site2]", "site[T.site3]", "C(dose)[T.2]", "C(dose)[T.10]"),
        *(f"site[T.site{site}]:C(dose)[T.{dose}]" for site in (2, 3) for dose in (2, 10)),
        *("log(my age):sex[F]", "log(my age):sex[M]"),
    ]


def test_a_column_s_name_and_its_levels_are_never_run():
    name, levels = "exit(1) + f0", np.resize(["f1[T.0]", "{1/0}:x"], len(TABLE))
    found = matrix(f"`{name}`", TABLE.assign(**{name: levels}))
    np.testing.assert_array_equal(found[f"{name}[T.{{1/0}}:x]"], levels == "{1/0}:x")


def test_a_confounded_design_names_the_columns():
    with pytest.raises(
        FormulaError, match=r"arm\[T.True\] cannot be told from group\[T.patient\]"
    ):
        matrix("group + age + arm", TABLE.assign(arm=TABLE.group.eq("patient").astype(str)))


def test_a_spline_follows_growth():
    growth = np.log(TABLE.age - 30)
    errors = [np.linalg.lstsq(matrix(text), growth)[1][0] for text in ("age", "spline(age, 4)")]
    assert errors[1] < 0.1 * errors[0]


def test_the_mixed_model_is_that_of_statsmodels():
    from statsmodels.regression.mixed_linear_model import MixedLM

    design = matrix("group * years + age + site").to_numpy()
    ours = fit_linear(design, TABLE.fa.to_numpy(), PEOPLE)
    theirs = MixedLM(100 * TABLE.fa.to_numpy(), design, PEOPLE.codes).fit()
    np.testing.assert_allclose(100 * ours.estimates, theirs.fe_params, rtol=1e-3)
    np.testing.assert_allclose(100 * ours.errors, theirs.bse_fe, rtol=0.02)


def test_a_balanced_study_gives_the_classical_t_tests():
    from scipy import stats

    study = simulate_visits((12,), missed=0)
    two = study.table.session_id != "ses-3"
    table, fa = study.table[two], study.fa[two, 0]
    fit = fit_linear(
        matrix("group + session_id", table).to_numpy(),
        fa,
        People.of(table.participant_id.to_numpy(str)),
    )
    pairs, patient = fa.reshape(-1, 2), table.group.eq("patient").to_numpy()[::2]
    expected = (
        stats.ttest_ind(pairs[patient].mean(1), pairs[~patient].mean(1)),
        stats.ttest_rel(*pairs.T),
    )
    np.testing.assert_allclose(fit.p[1:], [test.pvalue for test in expected], rtol=1e-3)
    np.testing.assert_allclose(fit.freedom[1:], [10, 11], rtol=1e-3)


@pytest.mark.parametrize(
    ("values", "reason"),
    [(np.ones(len(TABLE)), "does not vary$"), (PEOPLE.codes % 7.0, "did not converge")],
)
def test_what_cannot_be_fitted(values, reason):
    with pytest.raises(NotFitted, match=reason):
        fit_linear(matrix("group").to_numpy(), values, PEOPLE)


def test_permutation_finds_a_stretch_and_holds_the_error_rate():
    def p_values(study, planted):
        values = study.profiles[:, 0] - planted * np.outer(
            study.table.group == "patient", np.abs(np.arange(50) - 20) < 4
        )
        people, sites = (
            People.of(study.table.participant_id.to_numpy(str)),
            pd.factorize(study.table.site)[0],
        )
        design = matrix("group + age + site", study.table).to_numpy()
        return node_tests(design, values, people, sites, [1], 200, np.random.default_rng(0)).p[0]

    assert np.flatnonzero(p_values(STUDY, 0.08) < 0.02).tolist() == list(range(17, 24))
    smallest = [p_values(simulate_visits(seed=seed, tracts=1), 0).min() for seed in range(100)]
    assert 0.1 < np.mean(np.less(smallest, 0.2)) < 0.3


def test_the_retest_icc_is_that_of_pingouin():
    import pingouin

    study = simulate_visits((15,), missed=0)
    table = study.table.assign(fa=study.fa[:, 0])
    theirs = pingouin.intraclass_corr(table, "participant_id", "session_id", "fa").iloc[0]
    ours = retest(table.fa.to_numpy(), table.participant_id.to_numpy(str))
    assert ours["icc"] == pytest.approx(theirs.ICC)
    np.testing.assert_allclose([ours["icc_low"], ours["icc_high"]], theirs.iloc[-1], atol=0.006)


@pytest.mark.parametrize("seed", range(10))
def test_four_people_give_no_p_below_what_their_few_permutations_allow(seed):
    rng, sites = np.random.default_rng(seed), np.array([0, 1, 0, 1])
    design = np.column_stack([np.ones(4), [0, 0, 1, 1], sites])
    values = rng.normal(size=(4, 50)) + 300 * design[:, [1]]
    tests = node_tests(design, values, People.of(np.arange(4)), sites, [1], 2000, rng)
    assert tests.p.min() > 1 / 32
