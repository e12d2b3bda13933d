"""The linear model y = Xβ + u + ε, with a random intercept u for each person.

The one variance ratio τ²/σ² is found by restricted maximum likelihood. Given that, the model is
ordinary least squares on whitened rows, which statsmodels fits. Its own ``MixedLM`` gives the same
estimates, but takes a second for each measure of a large study, and has no degrees of freedom.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, stats

from .model_matrix import first_dependent

#: The range of log(τ²/σ²) that is searched. At its top, repeats do not vary at all.
_LOG_RATIOS = (-12.0, 16.0)


class NotFitted(ValueError):
    """Raised when a measure's values cannot determine a linear or mixed model.

    The message is a clause, such as "it does not vary".
    """


@dataclass(frozen=True, eq=False)
class People:
    """The subject index of each observation, as ``codes`` (N,) that run from 0."""

    codes: np.ndarray

    @classmethod
    def of(cls, names: np.ndarray) -> "People":
        """The subject indices for any labels (N,), numbered in the labels' sorted order."""
        return cls(np.unique(names, return_inverse=True)[1])

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of observations (P,) of each person."""
        return np.bincount(self.codes)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Each person's mean (P, K) of values (N, K)."""
        sums = np.column_stack([np.bincount(self.codes, column) for column in values.T])
        return sums / self.counts[:, None]

    def whitened(self, values: np.ndarray, ratio: float) -> np.ndarray:
        """Values (N, K) whitened for a random intercept per person, to make errors independent.

        ``ratio`` is τ²/σ², the variance between people over that within them.
        """
        shares = 1 - (1 + self.counts * ratio) ** -0.5
        return values - (shares[:, None] * self.means(values))[self.codes]


@dataclass(frozen=True, eq=False)
class LinearFit:
    """A fitted linear mixed model with K coefficients.

    It holds their ``estimates`` (K,), ``covariance`` (K, K) and degrees of ``freedom`` (K,).
    ``ratio`` is τ²/σ², the variance between people over that within them.
    """

    estimates: np.ndarray
    covariance: np.ndarray
    freedom: np.ndarray
    ratio: float

    @property
    def errors(self) -> np.ndarray:
        """The standard errors (K,) of the estimates."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def p(self) -> np.ndarray:
        """The two-tailed p-values (K,) of the estimates, by Student's t."""
        return 2 * stats.t.sf(np.abs(self.estimates / self.errors), self.freedom)

    @property
    def margins(self) -> np.ndarray:
        """Half the widths (K,) of the estimates' 95% confidence intervals."""
        return self.errors * stats.t.isf(0.025, self.freedom)


def fit_linear(design: np.ndarray, values: np.ndarray, people: People) -> LinearFit:
    """Fit values (N,) to a design (N, K) by REML, with a random intercept for each person.

    Raises `NotFitted` if the values cannot determine the model.
    """
    # It takes a second to import, which only those who fit a model should pay.
    from statsmodels.regression.linear_model import OLS

    check_fittable(design, values[:, None])
    sizes = np.linalg.norm(design, axis=0)
    design = design / sizes
    ratio = variance_ratio(design, values[:, None], people)
    rows = people.whitened(np.column_stack([design, values]), ratio)
    fit = OLS(rows[:, -1], rows[:, :-1], hasconst=False).fit(method="qr")
    freedom = _satterthwaite(design, people, ratio) if ratio else np.full(len(sizes), fit.df_resid)
    return LinearFit(fit.params / sizes, fit.cov_params() / np.outer(sizes, sizes), freedom, ratio)


def check_fittable(design: np.ndarray, values: np.ndarray) -> None:
    """Raise `NotFitted` unless a design (N, K) can be fitted to each column of values (N, M).

    The design must have full rank and more rows than columns, and must fit no column exactly.
    """
    if len(values) <= design.shape[1] or first_dependent(design) is not None:
        raise NotFitted("too few scans have it to tell the terms apart")
    basis = np.linalg.qr(design)[0]
    residuals = values - basis @ (basis.T @ values)
    if np.any(np.abs(residuals).max(axis=0) <= 1e-9 * np.abs(values).max(axis=0)):
        raise NotFitted("it does not vary" + " beyond the model" * bool(np.ptp(values)))


def variance_ratio(design: np.ndarray, values: np.ndarray, people: People) -> float:
    """The variance between people over that within them, τ²/σ², by REML for a design (N, K).

    The columns of values (N, M) share one ratio. It is 0 if nobody repeats. Raises `NotFitted` if
    the two variances cannot be told apart.
    """
    count, terms = design.shape
    if len(people.counts) == count:
        return 0.0
    basis = np.linalg.qr(design)[0]
    residuals = values - basis @ (basis.T @ values)
    rows = np.column_stack([basis, residuals / np.linalg.norm(residuals, axis=0)])
    means = people.means(rows)
    within = rows - means[people.codes]
    inner = np.linalg.matrix_rank(within[:, :terms], tol=1e-8)
    if count - len(means) <= inner:
        # The repeats are all used up by the terms, so the two variances cannot be told apart.
        raise NotFitted("too few visits repeat to tell a person's level from the noise")
    if len(means) <= terms - inner:
        raise NotFitted("too few people have it to tell the terms apart")
    sizes, tally = np.unique(people.counts, return_counts=True)
    between = np.array(
        [size * means[people.counts == size].T @ means[people.counts == size] for size in sizes]
    )
    scatter = within.T @ within

    def deviance(log_ratio: float) -> float:
        variances = 1 + sizes * np.exp(log_ratio)
        sums = scatter + np.tensordot(1 / variances, between, 1)
        normal, right = sums[:terms, :terms], sums[:terms, terms:]
        left = sums.diagonal()[terms:] - np.sum(right * np.linalg.solve(normal, right), axis=0)
        misfit = (count - terms) * np.log(left.clip(1e-300)).mean()
        return misfit + tally @ np.log(variances) + np.linalg.slogdet(normal)[1]

    best = optimize.minimize_scalar(deviance, bounds=_LOG_RATIOS, method="bounded")
    if not best.success or best.x > _LOG_RATIOS[1] - 0.5:
        raise NotFitted("the fit did not converge, as it does not vary between a person's visits")
    return float(np.exp(best.x))


def _satterthwaite(design: np.ndarray, people: People, ratio: float) -> np.ndarray:
    """Satterthwaite's degrees of freedom (K,) for a random-intercept model with a design (N, K).

    They are 2·v² / var(v) for each estimate's variance v, from the expected REML information.
    ``ratio`` is τ²/σ², the variance between people over that within them. A person's n rows turn
    into one of variance σ² + n·τ², and n − 1 of variance σ², which is 1 here.
    """
    counts = people.counts
    means = people.means(design)
    within = design - means[people.codes]
    variances = 1 + counts * ratio
    between = means * np.sqrt(counts)[:, None]
    # The relative change of each row's variance with σ² and with τ², between and within people.
    slopes = [(1 / variances, 1.0), (counts / variances, 0.0)]

    def moment(outer: np.ndarray | float, inner: float) -> np.ndarray:
        return (between.T * (outer / variances)) @ between + inner * within.T @ within

    covariance = np.linalg.inv(moment(1.0, 1.0))
    changes = [covariance @ moment(*slope) for slope in slopes]
    information = np.array(
        [
            [
                np.sum(a * b)
                + a_in * b_in * (len(design) - len(counts))
                - 2 * np.trace(covariance @ moment(a * b, a_in * b_in))
                + np.trace(first @ second)
                for (b, b_in), second in zip(slopes, changes, strict=True)
            ]
            for (a, a_in), first in zip(slopes, changes, strict=True)
        ]
    )
    gradients = np.array([(change @ covariance).diagonal() for change in changes])
    spread = np.einsum("ak,ab,bk->k", gradients, np.linalg.pinv(information / 2), gradients)
    return (2 * covariance.diagonal() ** 2 / spread).clip(1, len(design) - design.shape[1])
