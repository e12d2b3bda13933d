import numpy as np
import pandas as pd
import pytest
from scipy import stats

from testbed.cohort import simulate_cohort
from testbed.visits import simulate_travellers, travellers_change
from ulfdmri import ScanWarning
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


@pytest.mark.parametrize("reference", [None, "A"])
@pytest.mark.parametrize("sd_ratio", [1, 1.3, 2])
def test_a_traveller_keeps_their_level(sd_ratio, reference):
    table, values = simulate_travellers(sd_ratio)
    spread, mean = travellers_change(table, harmonise(values, table, reference))
    assert spread == pytest.approx(travellers_change(table, values)[0], rel=0.1)
    assert abs(mean) < 0.02


def test_the_noise_between_visits_is_matched_and_the_people_s_spread_is_not():
    rng, site = np.random.default_rng(0), np.repeat([0, 1], 400)
    table = pd.DataFrame(
        {"site": site.astype(str), "visit": np.arange(800.0) % 2}, np.arange(800) // 2
    )
    levels = rng.normal(size=(400, 6)).repeat(2, axis=0) * (1 + site[:, None])
    noise = rng.normal(0, 0.1, (800, 6)) * (1 + 2 * site[:, None])
    result = harmonise(levels + noise, table).reshape(2, 200, 2, 6)
    change = np.diff(result, axis=2).std(axis=(1, 2, 3))
    spread = result.mean(axis=2).std(axis=1).mean(axis=1)
    assert change[1] / change[0] == pytest.approx(1, abs=0.1)
    assert spread[1] / spread[0] == pytest.approx(2, rel=0.1)


def test_a_single_traveller_is_warned_of():
    table, values = simulate_travellers(2, travellers=1)
    with pytest.warns(ScanWarning, match="distorts the change between the visits of sub-0"):
        harmonise(values, table)


def test_sites_whose_noise_cannot_be_matched_are_named():
    table, values = simulate_travellers(2, travellers=3)
    with pytest.warns(ScanWarning, match="Only the means were matched at A, B"):
        harmonise(values, table)
