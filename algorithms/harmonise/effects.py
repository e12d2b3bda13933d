"""How much of a measure's variance the site explains."""

import numpy as np
from scipy import stats

from ..statistics.design_matrices import estimable, indicators


def site_effect(
    values: np.ndarray, sites: np.ndarray, covariates: np.ndarray
) -> tuple[float, float]:
    """The site's partial η² and its F test's p, for independent people's values (N,).

    η² is the site's share of the variance that the covariates (N, K) leave. NaN is missing.
    """
    used = np.isfinite(values)
    values, sites, covariates = values[used], sites[used], covariates[used]
    if not estimable(sites, covariates) or not np.ptp(values):
        return np.nan, np.nan
    without, fewer = _residual(values, np.column_stack([np.ones(len(values)), covariates]))
    within, rank = _residual(values, np.hstack([indicators(sites), covariates]))
    share = max(1 - within / without, 0.0) if without else 0.0
    return share, float(stats.beta.sf(share, (rank - fewer) / 2, (len(values) - rank) / 2))


def without_covariates(
    values: np.ndarray, sites: np.ndarray, covariates: np.ndarray
) -> np.ndarray:
    """Values (N,) adjusted to the mean of the covariates (N, K), by their slopes within sites.

    ``sites`` (N,) labels the rows. The values stay as they are if that model cannot be estimated.
    """
    if not estimable(sites, covariates):
        return values
    columns = indicators(sites)
    slopes = np.linalg.lstsq(np.hstack([columns, covariates]), values)[0][columns.shape[1] :]
    return values - (covariates - covariates.mean(axis=0)) @ slopes


def _residual(values: np.ndarray, design: np.ndarray) -> tuple[float, int]:
    fitted, _, rank, _ = np.linalg.lstsq(design, values)
    return float(np.sum((values - design @ fitted) ** 2)), int(rank)
