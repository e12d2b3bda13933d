"""ComBat (Johnson 2007, Fortin 2017): y = α + xᵀβ + σ·(γ + δ·ε), with a γ and δ for each site."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..statistics.design_matrices import estimable, indicators
from ..statistics.mixed import NotFitted, People, fit_linear

#: The relative change in δ² at which the iteration ends, and a cap on it. Chosen by hand.
_TOLERANCE, _MAX_STEPS = 1e-10, 1000


@dataclass(frozen=True, eq=False)
class Combat:
    """α ``mean`` and σ ``spread`` (F,), β ``effects`` (K, F), γ ``shift`` and δ ``scale`` (S, F).

    γ and δ are NaN where a site had too few values of a feature.
    """

    mean: np.ndarray
    spread: np.ndarray
    effects: np.ndarray
    shift: np.ndarray
    scale: np.ndarray

    def apply(
        self, values: np.ndarray, features: np.ndarray, sites: np.ndarray, covariates: np.ndarray
    ) -> np.ndarray:
        """Harmonise values (N,): y* = ŷ + (y − ŷ − σγ) / δ, with ŷ = α + xᵀβ.

        ``features`` and ``sites`` (N,) are indices, and ``covariates`` x is (N, K).
        """
        expected = self.mean[features] + np.sum(covariates * self.effects.T[features], axis=1)
        shift, scale = self.shift[sites, features], self.scale[sites, features]
        harmonised = expected + (values - expected - self.spread[features] * shift) / scale
        # A reference site keeps its values to the last digit.
        return np.where((shift == 0) & (scale == 1), values, harmonised)


def fit_combat(
    values: np.ndarray,
    sites: np.ndarray,
    covariates: np.ndarray,
    reference: int | None = None,
    people: np.ndarray | None = None,
) -> Combat:
    """Fit values (N, F) at sites (N,) with covariates (N, K).

    NaN is missing. The features share each site's priors. Without a ``reference`` site, the
    target is the mean over all rows. If ``people`` (N,) repeat, each has a random intercept
    (Beer 2020), so that a change within a person counts for more than a difference between two.
    """
    people = np.arange(len(values)) if people is None else people
    count, features = sites.max() + 1, values.shape[1]
    mean, spread = np.full((2, features), np.nan)
    effects, standard = np.zeros((covariates.shape[1], features)), np.full(values.shape, np.nan)
    shift, scale = np.full((2, count, features), np.nan)
    subjects, evidence = np.zeros((2, count, features))
    for feature, column in enumerate(values.T):
        used = np.isfinite(column)
        used &= np.bincount(sites[used], minlength=count)[sites] >= 2
        if not estimable(sites[used], covariates[used]) or reference not in (None, *sites[used]):
            continue
        design = np.hstack([indicators(sites[used]), covariates[used]])
        fitted, covariance = _regression(design, column[used], people[used])
        present, places = np.unique(sites[used], return_inverse=True)
        levels, effects[:, feature] = np.split(fitted, [len(present)])
        target = slice(None) if reference is None else sites[used] == reference
        mean[feature] = levels[places][target].mean()
        spread[feature] = np.sqrt(np.mean((column[used] - design @ fitted)[target] ** 2))
        if spread[feature] > 1e-10 * np.abs(column[used]).max():
            deviation = column - mean[feature] - covariates @ effects[:, feature]
            standard[used, feature] = deviation[used] / spread[feature]
            visits = pd.MultiIndex.from_arrays([people[used], sites[used]]).unique()
            subjects[:, feature] = np.bincount(visits.get_level_values(1), minlength=count)
            evidence[:, feature] = subjects[:, feature]
            if covariance is not None:
                # The mixed model knows a site's level better than the mean of its rows does.
                means = np.bincount(places, deviation[used]) / np.bincount(places)
                standard[used, feature] += (levels - mean[feature] - means)[places] / spread[
                    feature
                ]
                worth = spread[feature] ** 2 * _precisions(covariance, np.bincount(places))
                evidence[present, feature] = np.maximum(evidence[present, feature], worth)
        else:
            # With no noise the offsets are exact, and say nothing about those of other features.
            spread[feature], scale[present, feature] = 1, 1
            shift[present, feature] = levels - mean[feature] if np.ptp(column[used]) else 0

    for site in range(count):
        measured = np.isfinite(standard[sites == site]).any(axis=0)
        if site == reference:
            shift[site, measured], scale[site, measured] = 0, 1
        elif measured.any():
            own = standard[sites == site][:, measured]
            shift[site, measured], scale[site, measured] = _posterior(
                own, subjects[site, measured], evidence[site, measured]
            )
    return Combat(mean, spread, effects, shift, scale)


def _regression(
    design: np.ndarray, values: np.ndarray, people: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The coefficients, and their covariance if they are those of a mixed model."""
    if len(np.unique(people)) < len(people):
        # Too few repeats, or exact ones, leave nothing for a random intercept to do.
        with suppress(NotFitted):
            fit = fit_linear(design, values, People.of(people))
            return fit.estimates, fit.covariance
    return np.linalg.lstsq(design, values)[0], None


def _precisions(covariance: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(S,): of each site's level against the mean. For independent rows it is about size / σ²."""
    shares = sizes / sizes.sum()
    contrasts = np.eye(len(sizes)) - shares
    return (1 - shares) / np.diag(contrasts @ covariance[: len(sizes), : len(sizes)] @ contrasts.T)


def _posterior(
    standard: np.ndarray, count: np.ndarray, evidence: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """γ and δ (F,) of one site's standardised values (N, F), by parametric empirical Bayes.

    γ has a normal prior and δ² an inverse-gamma one, both matched to the moments over features.
    ``count`` (F,) is the site's people, and ``evidence`` how many its level is worth.
    """
    offset, variance = np.nanmean(standard, axis=0), np.nanvar(standard, axis=0, ddof=1)
    squares = (count - 1) * variance
    variance = np.where(variance > 1e-20, variance, 1)
    if len(offset) == 1:
        return offset, np.sqrt(variance)
    centre, width = offset.mean(), offset.var(ddof=1)
    shape = 2 + variance.mean() ** 2 / max(variance.var(ddof=1), 1e-20)
    rate = variance.mean() * (shape - 1)
    for _ in range(_MAX_STEPS):
        shift = (evidence * width * offset + variance * centre) / (evidence * width + variance)
        previous = variance
        variance = (rate + (squares + count * (offset - shift) ** 2) / 2) / (count / 2 + shape - 1)
        if np.abs(variance / previous - 1).max() < _TOLERANCE:
            break
    return shift, np.sqrt(variance)
