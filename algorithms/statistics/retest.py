"""Test-retest reliability: how well a measure repeats."""

import numpy as np
from scipy import stats

from .mixed import People

#: Fewer people with repeats give no ICC. Chosen by hand.
MIN_REPEATED = 3


def retest(values: np.ndarray, names: np.ndarray) -> dict[str, float] | None:
    """The test-retest reliability of values (N,): ICC(1,1), with its 95% interval.

    ``names`` (N,) gives each value's person, and only people who repeat count. NaN is missing.
    ``within_sd`` is the SD between one person's scans. The result is None if fewer than 3 people
    repeat, or if the values do not vary.
    """
    values, names = values[np.isfinite(values)], names[np.isfinite(values)]
    everyone = People.of(names)
    repeated = everyone.counts[everyone.codes] > 1 if len(values) else np.zeros(0, bool)
    values = values[repeated]
    people = People.of(names[repeated])
    if len(people.counts) < MIN_REPEATED or not np.ptp(values):
        return None
    counts = people.counts
    means = people.means(values[:, None])[:, 0]
    freedom = len(counts) - 1, len(values) - len(counts)
    between = counts @ (means - values.mean()) ** 2 / freedom[0]
    within = np.sum((values - means[people.codes]) ** 2) / freedom[1]
    size = (len(values) - counts @ counts / len(values)) / freedom[0]
    spreads = between / np.array([1, *stats.f.ppf([0.975, 0.025], *freedom)])
    icc, low, high = ((spreads - within) / (spreads + (size - 1) * within)).tolist()
    return {
        "subjects": len(counts),
        "scans": len(values),
        "icc": icc,
        "icc_low": low,
        "icc_high": high,
        "within_sd": float(np.sqrt(within)),
        "within_percent": float(100 * np.sqrt(within) / abs(values.mean()))
        if values.mean()
        else np.nan,
    }
