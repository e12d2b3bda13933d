import numpy as np
import pandas as pd
import pytest
from scipy import stats

from testbed.cohort import simulate_cohort
from ulfdmri.algorithms.harmonise.combat import fit_combat
from ulfdmri.algorithms.harmonise.design import Design
from ulfdmri.algorithms.harmonise.effects import site_effect
from ulfdmri.algorithms.harmonise.table_model import TableModel


def harmonise(values, participants, reference=None):
    rows = pd.DataFrame(values).rename(columns=str), np.full(len(values), "", object), participants
    return (
        TableModel.fit(*rows, Design.of(participants, "site", reference)).apply(*rows).to_numpy()
    )


@pytest.fixture(scope="module")
def cohort():
    return simulate_cohort([80, 100, 120], seed=1)


def test_agrees_with_neurocombat():
    pytest.importorskip("neuroCombat"), pytest.importorskip("pingouin")
    from testbed.table_peers import neurocombat

    small = simulate_cohort([6, 11, 20], seed=2)
    np.testing.assert_allclose(
        harmonise(small.observed, small.participants), neurocombat(small), atol=1e-4
    )


@pytest.mark.parametrize("missing", [0, 0.15])
def test_removes_the_site_and_keeps_age(cohort, missing):
    absent = np.random.default_rng(0).random(cohort.observed.shape) < missing
    result = harmonise(np.where(absent, np.nan, cohort.observed), cohort.participants)
    np.testing.assert_array_equal(np.isnan(result), absent)
    error = pd.DataFrame(result - cohort.true).groupby(cohort.participants.site.to_numpy()).mean()
    assert np.linalg.norm(error - error.mean()) < 0.1 * np.linalg.norm(cohort.offsets)
    slope = np.polyfit(cohort.participants.age, np.nanmean(result, axis=1), 1)[0]
    # Only the slope within sites can be known, and a sample's differs from the planted one.
    ages = cohort.participants.age - cohort.participants.age.groupby(
        cohort.participants.site
    ).transform("mean")
    assert slope == pytest.approx(np.polyfit(ages, cohort.true.mean(axis=1), 1)[0], rel=0.1)


def test_the_reference_site_stays_and_the_others_move_to_it(cohort):
    result, own = (
        harmonise(cohort.observed, cohort.participants, "site3"),
        cohort.participants.site == "site3",
    )
    np.testing.assert_array_equal(result[own], cohort.observed[own])
    offset = (result - cohort.true)[~own].mean()
    assert offset == pytest.approx(cohort.offsets[2].mean(), abs=0.2)


def test_repeated_scans_count_once(cohort):
    rows = np.r_[np.arange(300), np.zeros(50, int)]
    repeated = harmonise(cohort.observed[rows], cohort.participants.iloc[rows])
    np.testing.assert_allclose(
        repeated, harmonise(cohort.observed, cohort.participants)[rows], atol=1e-9
    )


def test_a_tract_that_a_site_lacks_is_not_harmonised_there(cohort):
    values, sites = cohort.observed.copy(), pd.factorize(cohort.participants.site)[0]
    values[1:80, 0], values[:, 1], values[:, 2] = np.nan, 7.0, np.nan
    model = fit_combat(values, sites, np.empty((300, 0)))
    assert np.isnan(model.shift[:, :3]).T.tolist() == [
        [True, False, False],
        [False] * 3,
        [True] * 3,
    ]
    assert (
        model.apply(values[:, 1], np.ones(300, int), sites, np.empty((300, 0))).tolist()
        == [7] * 300
    )


def test_site_effect_is_the_analysis_of_variance():
    sites = np.repeat(range(3), 8)
    values = np.random.default_rng(0).normal(0.5 * sites)
    share, p = site_effect(values, sites, np.empty((24, 0)))
    anova = stats.f_oneway(*values.reshape(3, 8))
    assert (p, share) == pytest.approx((anova.pvalue, 1 / (1 + 21 / 2 / anova.statistic)))
