"""Sites and covariates as columns of a linear model."""

import numpy as np


def indicators(sites: np.ndarray) -> np.ndarray:
    """(N, S) for the sites that occur."""
    return (sites[:, None] == np.unique(sites)).astype(float)


def separable(sites: np.ndarray, kept: np.ndarray) -> bool:
    """Whether no difference between sites is also one in the covariates."""
    columns = indicators(sites)
    without = np.linalg.matrix_rank(np.column_stack([np.ones(len(sites)), kept]))
    return bool(
        np.linalg.matrix_rank(np.hstack([columns, kept])) == without + columns.shape[1] - 1
    )


def estimable(sites: np.ndarray, kept: np.ndarray) -> bool:
    """Whether there are sites to compare, and a residual beyond them and the covariates."""
    if len(set(sites)) < 2 or not separable(sites, kept):
        return False
    return bool(len(sites) > np.linalg.matrix_rank(np.hstack([indicators(sites), kept])))
