import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ulfdmri.algorithms.statistics.agreement import agreement
from ulfdmri.algorithms.statistics.discriminant import held_out_auc, held_out_scores, weighted_auc
from ulfdmri.algorithms.statistics.outliers import outlier_scores
from ulfdmri.algorithms.statistics.rank_tests import benjamini_hochberg, rank_sum


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_icc_agrees_with_pingouin(rng, unit):
    pytest.importorskip("pingouin")
    from testbed.table_peers import pingouin_icc

    reference = unit * rng.normal(0.5, 0.1, (4, 6))
    values = 0.7 * reference + unit * rng.normal(0.05, 0.04, reference.shape)
    values[0, 0] = np.nan
    first, second = values.ravel()[1:], reference.ravel()[1:]
    figures = agreement(values, reference)
    assert figures["icc"] == pytest.approx(pingouin_icc(first, second), abs=1e-8)
    standardised = pingouin_icc(stats.zscore(first), stats.zscore(second))
    assert figures["icc_z"] == pytest.approx(standardised, abs=1e-8)
    assert figures["bias"] == pytest.approx(np.mean(first - second))


def test_copies_of_a_persons_tract_do_not_narrow_the_interval(rng):
    reference = rng.normal(size=(30, 1))
    values = reference + rng.normal(0, 0.7, reference.shape)
    once, copied = (agreement(np.tile(values, n), np.tile(reference, n)) for n in (1, 20))
    assert copied["icc_low"] == pytest.approx(once["icc_low"], abs=0.02)
    assert once["icc_low"] < once["icc"] < once["icc_high"]


def test_limits_of_agreement_hold_95_percent(rng):
    reference = rng.normal(5, 1, (1, 20_000))
    values = reference + rng.normal(0.3, 0.1, reference.shape)
    figures, difference = agreement(values, reference), values - reference
    inside = (difference > figures["limit_low"]) & (difference < figures["limit_high"])
    assert inside.mean() == pytest.approx(0.95, abs=0.005)


def test_separated_groups_get_the_exact_p():
    test = rank_sum(np.array([*range(12), np.nan]), np.arange(13) >= 6)
    assert (test["p"], test["auc"], test["n_b"]) == (pytest.approx(2 / 924), 1, 6)


def test_within_one_site_is_the_ordinary_test(rng):
    values, second = rng.normal(size=60).round(1), rng.random(60) < 0.4
    expected = stats.mannwhitneyu(values[second], values[~second]).pvalue
    assert rank_sum(values, second, np.zeros(60, int))["p"] == pytest.approx(expected)


def test_a_site_offset_does_not_pass_for_a_group_difference(rng):
    sites = np.repeat([0, 1], 20)
    second = np.tile(np.arange(20), 2) < np.where(sites, 16, 4)
    studies = rng.normal(size=(400, 40)) + 3 * sites
    naive, within = (
        np.mean([rank_sum(values, second, strata)["p"] < 0.05 for values in studies])
        for strata in (None, sites)
    )
    assert naive > 0.8 and 0.02 < within < 0.075


def test_within_sites_a_fall_is_not_reported_as_a_rise(rng):
    sites = np.repeat([0, 1], 100)
    second = np.tile(np.arange(100), 2) < np.where(sites, 80, 20)
    values = rng.normal(0.4, 0.01, 200) + 0.06 * sites - 0.02 * second
    test = rank_sum(values, second, sites)
    assert rank_sum(values, second)["auc"] > 0.6
    assert test["auc"] == pytest.approx(stats.norm.cdf(-np.sqrt(2)), abs=0.04)
    assert test["median_b"] - test["median_a"] == pytest.approx(-0.02, abs=0.004)


def test_benjamini_hochberg_skips_tests_that_were_not_made():
    adjusted = benjamini_hochberg(np.array([0.01, np.nan, 0.04, 0.03, 0.5]))
    np.testing.assert_allclose(adjusted, [0.04, np.nan, 0.16 / 3, 0.16 / 3, 0.5])


def test_held_out_scores_are_scikit_learns_without_any_copy_of_the_person(rng):
    lda = pytest.importorskip("sklearn.discriminant_analysis").LinearDiscriminantAnalysis
    second, counts = np.arange(16) >= 7, rng.integers(1, 4, 16)
    features = (rng.normal(size=(16, 2)) + second[:, None]) * [1, 1e-3]
    scores = held_out_scores(features, second, counts[None].astype(float))
    for person in range(16):
        others = np.repeat(np.arange(16), counts * (np.arange(16) != person))
        model = lda(solver="lsqr").fit(features[others], second[others])
        prior = np.log(second[others].sum() / (~second[others]).sum())
        expected = model.decision_function(features[[person]])[0] - prior
        assert scores[0, person] == pytest.approx(expected, rel=1e-3, abs=1e-4)


def test_auc_counts_ties_half():
    scores, second = np.array([[0.0, 1, 1, 2]]), np.array([False, False, True, True])
    assert weighted_auc(scores, second, np.ones((1, 4))) == [0.875]


def test_the_bootstrap_is_paired(rng):
    second = np.arange(120) >= 60
    sharp = rng.normal(size=(120, 2)) + np.outer(second, [2, 0])
    blurred = sharp + rng.normal(0, 2, sharp.shape)
    good, poor, same = (
        held_out_auc(x, second, resamples=300) for x in (sharp, blurred, 3 * sharp)
    )
    assert good.interval[0] < stats.norm.cdf(2**0.5) < good.interval[1]
    assert (good - poor).p < 0.05 and (good - same).p == 1


def test_outliers_are_judged_against_people_not_scans(rng):
    values = pd.DataFrame({"fa": [*rng.normal(0.45, 0.02, 15), *[0.2] * 20], "constant": 1.0})
    flagged = outlier_scores(values, np.minimum(np.arange(35), 15)).notna()
    assert flagged.fa.tolist() == [False] * 15 + [True] * 20 and not flagged.constant.any()


@pytest.mark.parametrize("people", [8, 20, 200])
def test_few_sound_values_are_flagged(rng, people):
    values = pd.DataFrame(rng.normal(size=(people, 20_000 // people)))
    assert outlier_scores(values, np.arange(people)).notna().mean(axis=None) < 0.005
