"""How often the group tests find a difference where there is none."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

from benchmarks.common import print_table
from benchmarks.harmonise_tables import harmonised
from testbed.cohort import simulate_cohort
from ulfdmri.algorithms.statistics.agreement import resampled_counts
from ulfdmri.algorithms.statistics.discriminant import (
    Bootstrapped,
    held_out_auc,
    held_out_scores,
    weighted_auc,
)
from ulfdmri.algorithms.statistics.rank_tests import benjamini_hochberg, rank_sum

STUDIES, TRACTS, RESAMPLES = 400, 12, 200
#: Each site's size, and its share of patients.
DESIGNS = {
    "One site, 6 + 6": ([12], 0.5),
    "One site, 30 + 30": ([60], 0.5),
    "Three sites of 20, with 20%, 50% and 80% patients": ([20] * 3, [0.2, 0.5, 0.8]),
}


def _rank_tests() -> Iterator[dict[str, str]]:
    for design, (sizes, shares) in DESIGNS.items():
        results = defaultdict(list)
        for seed in range(STUDIES):
            cohort = simulate_cohort(sizes, seed, TRACTS, shares, ageing=0)
            patient, sites = (
                cohort.participants.group.eq("patient").to_numpy(),
                np.repeat(range(len(sizes)), sizes),
            )
            analyses = {"raw": (cohort.observed, None)}
            if len(sizes) > 1:
                values = harmonised(cohort, ["age", "group"])
                analyses |= {
                    "raw, within sites": (cohort.observed, sites),
                    "harmonised, within sites": (values, sites),
                    "harmonised, ignoring sites (not offered)": (values, None),
                }
            for name, (values, strata) in analyses.items():
                results[name].append(
                    [rank_sum(column, patient, strata)["p"] for column in values.T]
                )
        for name, studies in results.items():
            found = [benjamini_hochberg(np.array(p)).min() < 0.05 for p in studies]
            yield {
                "Design": design,
                "Analysis": name,
                "Tests with p < 0.05": f"{np.mean(np.array(studies) < 0.05):.1%}",
                "Studies with any q < 0.05": f"{np.mean(found):.1%}",
            }


def _without_refitting(features: np.ndarray, patient: np.ndarray, seed: int) -> Bootstrapped:
    """The simpler bootstrap, of scores that were computed once. The groups are two halves."""
    rng = np.random.default_rng(seed)
    counts = np.hstack([resampled_counts(len(patient) // 2, RESAMPLES, rng) for _ in range(2)])
    scores = held_out_scores(features, patient, np.ones((1, len(patient))))
    return Bootstrapped(np.nan, weighted_auc(scores.repeat(RESAMPLES, axis=0), patient, counts))


def _discriminants() -> Iterator[dict[str, str]]:
    """Both grids see the same people through equal, independent noise."""
    methods = {
        "Refitted in each resample": partial(held_out_auc, resamples=RESAMPLES),
        "Scores resampled (not offered)": _without_refitting,
    }
    for (name, method), shift in product(methods.items(), (0.0, 1.0)):
        patient, above, differ = np.arange(40) >= 20, [], []
        for seed in range(STUDIES):
            rng = np.random.default_rng(seed)
            people = rng.standard_normal((40, 2)) + np.outer(patient, [shift, 0])
            grids = people + 0.5 * rng.standard_normal((2, 40, 2))
            first, second = (method(grid, patient, seed) for grid in grids)
            above.append(first.interval[0] > 0.5)
            differ.append((first - second).p < 0.05)
        yield {
            "Bootstrap": name,
            "Groups of 20 differ by": f"{shift:g} SD",
            "AUC interval above 0.5": f"{np.mean(above):.1%}",
            "Equal grids differ, p < 0.05": f"{np.mean(differ):.1%}",
        }


if __name__ == "__main__":
    print_table(_rank_tests())
    print_table(_discriminants())
