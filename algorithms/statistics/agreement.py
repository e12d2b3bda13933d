"""Agreement of paired measurements: intraclass correlation, and Bland and Altman's limits."""

import numpy as np

#: Fewer people than this give no bootstrap interval. Chosen by hand.
MIN_PEOPLE = 5
#: Fewer pairs than this give only the counts. Chosen by hand.
_MIN_PAIRS = 3
#: A conventional number for a 95% percentile interval.
_RESAMPLES = 2000


def agreement(values: np.ndarray, reference: np.ndarray, seed: int = 0) -> dict[str, float]:
    """The ICCs, bias and limits of agreement of values (people, tracts) with a reference.

    Only pairs without NaN count.

    ``icc`` is ICC(2,1): two-way random effects, absolute agreement, single measures. ``icc_z`` is
    the same once each side is z-scored, which hides any offset or change of scale. Their 95%
    intervals resample people, since one person's tracts are not independent.
    """
    paired = np.isfinite(values) & np.isfinite(reference)
    people = paired.any(axis=1)
    metrics: dict[str, float] = {"subjects": int(people.sum()), "pairs": int(paired.sum())}
    if paired.sum() < _MIN_PAIRS:
        return metrics
    centre = reference[paired].mean()
    x, y = (np.where(paired, side - centre, 0)[people] for side in (values, reference))
    sums = np.stack([paired[people], x, y, x * x, y * y, x * y], axis=-1).sum(axis=1)
    intervals = np.full((2, 2), np.nan)
    if len(sums) >= MIN_PEOPLE:
        counts = resampled_counts(len(sums), _RESAMPLES, np.random.default_rng(seed))
        resampled = _correlations(counts @ sums)
        if (defined := np.isfinite(resampled).all(axis=0)).any():
            intervals = np.percentile(resampled[:, defined], [2.5, 97.5], axis=1).T
    estimates = _correlations(sums.sum(axis=0))
    for name, estimate, (low, high) in zip(("icc", "icc_z"), estimates, intervals, strict=True):
        metrics |= {name: estimate, f"{name}_low": low, f"{name}_high": high}
    low, bias, high = limits_of_agreement((values - reference)[paired])
    return metrics | {
        "bias": bias,
        "bias_percent": 100 * bias / centre if centre else np.nan,
        "limit_low": low,
        "limit_high": high,
    }


def limits_of_agreement(differences: np.ndarray) -> np.ndarray:
    """Bland and Altman's lower limit, bias and upper limit (3,) of paired differences (N,).

    They are the mean and the mean ± 1.96 SD.
    """
    return differences.mean() + 1.96 * differences.std(ddof=1) * np.array([-1, 0, 1])


def resampled_counts(people: int, resamples: int, rng: np.random.Generator) -> np.ndarray:
    """Bootstrap counts (resamples, people): how often each resample draws each person."""
    draws = rng.integers(people, size=(resamples, people)) + people * np.arange(resamples)[:, None]
    return np.bincount(draws.ravel(), minlength=draws.size).reshape(draws.shape).astype(float)


def _correlations(sums: np.ndarray) -> np.ndarray:
    """ICC(2,1) of pairs (x, y), raw and z-scored, as (2, ...) from their sums (..., 6).

    The sums are of 1, x, y, x², y² and xy. For n pairs, Shrout and Fleiss's mean squares reduce to
    2c / (v + d² − (v − 2c)/n), with the covariance c, the sum v of the two variances, and the
    difference d of the means.
    """
    n, x, y, xx, yy, xy = np.moveaxis(sums, -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        first, second, c = np.array([xx - x * x / n, yy - y * y / n, xy - x * y / n]) / (n - 1)
        v = first + second
        r = c / np.sqrt(first * second)
        raw = 2 * c / (v + ((x - y) / n) ** 2 - (v - 2 * c) / n)
        return np.array([raw, r / (1 - (1 - r) / n)])
