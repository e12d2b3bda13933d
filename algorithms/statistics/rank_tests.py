"""Two-tailed Wilcoxon rank-sum tests, within sites if need be, and the false discovery rate."""

import numpy as np
from scipy import stats

from .design_matrices import indicators

#: Up to this many people in all, and without ties, the test of one site is exact. Chosen by hand.
_MAX_EXACT = 40
_STATISTICS = ("median_a", "median_b", "auc", "p")


def rank_sum(
    values: np.ndarray, in_group_b: np.ndarray, sites: np.ndarray | None = None
) -> dict[str, float]:
    """A two-tailed Wilcoxon rank-sum test of independent people's values (N,), in two groups.

    ``in_group_b`` (N,) marks one group. The result has each group's size and median, ``p``, and
    ``auc``, the chance that a person of group b has the higher value.

    With ``sites`` (N,), the ranks are still those of all people, but their sum is judged against
    shuffles of the groups within each site (Hodges and Lehmann 1962). A site's offset then cannot
    pass for a group's. ``auc`` then pairs people of one site, and the medians are those without
    the sites' offsets.
    """
    used = np.isfinite(values)
    values, in_group_b = values[used], in_group_b[used]
    a, b = values[~in_group_b], values[in_group_b]
    counts: dict[str, float] = {"n_a": len(a), "n_b": len(b)}
    if min(len(a), len(b)) < 2:
        return counts | dict.fromkeys(_STATISTICS, np.nan)
    if sites is not None:
        return counts | _within_sites(values, in_group_b, sites[used])
    exact = len(values) <= _MAX_EXACT and len(set(values)) == len(values)
    test = stats.mannwhitneyu(b, a, method="exact" if exact else "asymptotic")
    auc = test.statistic / (len(a) * len(b))
    return counts | dict(
        zip(_STATISTICS, (np.median(a), np.median(b), auc, test.pvalue), strict=True)
    )


def benjamini_hochberg(p: np.ndarray) -> np.ndarray:
    """P-values (N,) adjusted for the false discovery rate, by Benjamini and Hochberg.

    NaN stands for a test that was not made, and does not count.
    """
    adjusted = np.full(len(p), np.nan)
    made = np.isfinite(p)
    if made.any():
        adjusted[made] = stats.false_discovery_control(p[made])
    return adjusted


def _within_sites(
    values: np.ndarray, in_group_b: np.ndarray, sites: np.ndarray
) -> dict[str, float]:
    ranks = stats.rankdata(values)
    excess = 0.0
    variance = 0.0
    wins = 0.0
    pairs = 0
    members = indicators(sites)
    for here in members.T > 0:
        own, chosen = ranks[here], in_group_b[here]
        if chosen.any() and not chosen.all():
            excess += own[chosen].sum() - chosen.sum() * own.mean()
            variance += chosen.sum() * (~chosen).mean() * own.var(ddof=1)
            higher = (1 + np.sign(own[chosen, None] - own[~chosen])) / 2
            wins, pairs = wins + higher.sum(), pairs + higher.size
    if not variance:
        return dict.fromkeys(_STATISTICS, np.nan)
    offsets = members @ np.linalg.lstsq(np.column_stack([members, in_group_b]), values)[0][:-1]
    levelled = values - offsets + offsets.mean()
    medians = np.median(levelled[~in_group_b]), np.median(levelled[in_group_b])
    p = 2 * stats.norm.sf(max(abs(excess) - 0.5, 0) / np.sqrt(variance))
    return dict(zip(_STATISTICS, (*medians, wins / pairs, p), strict=True))
