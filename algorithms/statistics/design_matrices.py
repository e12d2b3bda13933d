"""Sites (N,) and covariates (N, K) as columns of a linear model."""

import numpy as np


def indicators(sites: np.ndarray) -> np.ndarray:
    """Indicator columns (N, S), one for each site that occurs, in sorted order."""
    return (sites[:, None] == np.unique(sites)).astype(float)


def separable(sites: np.ndarray, covariates: np.ndarray) -> bool:
    """Whether the effects of sites (N,) can be told from those of covariates (N, K).

    They can unless a combination of the covariates is constant within sites and differs between
    them.
    """
    columns = indicators(sites)
    without = np.linalg.matrix_rank(np.column_stack([np.ones(len(sites)), covariates]))
    return bool(
        np.linalg.matrix_rank(np.hstack([columns, covariates])) == without + columns.shape[1] - 1
    )


def estimable(sites: np.ndarray, covariates: np.ndarray) -> bool:
    """Whether a linear model of sites (N,) and covariates (N, K) can estimate the sites' effects.

    It needs two sites, no confounding of site and covariates, and a residual degree of freedom.
    """
    if len(set(sites)) < 2 or not separable(sites, covariates):
        return False
    return bool(len(sites) > np.linalg.matrix_rank(np.hstack([indicators(sites), covariates])))
