"""ComBat (Johnson 2007, Fortin 2017): y = α + xᵀβ + σ·(γ + δ·ε), with a γ and δ for each site.

When people repeat, each also has a level η that no site rescales (Beer 2020).
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..statistics.design_matrices import estimable, indicators
from ..statistics.mixed import NotFitted, People, fit_linear

#: The relative change in δ² at which the iteration ends, and a cap on it. Chosen by hand.
_TOLERANCE, _MAX_STEPS = 1e-10, 1000
#: A site's noise is rescaled only if its repeats give this many degrees of freedom, at which δ
#: is known to about a fifth. Chosen by hand.
LEAST_FREEDOM = 10


@dataclass(frozen=True, eq=False)
class Combat:
    """A fitted ComBat model, y = α + xᵀβ + σ·(γ + δ·ε), of F features, S sites and K covariates.

    It holds α ``mean`` and σ ``spread`` (F,), β ``effects`` (K, F), and each site's γ ``shift``
    and δ ``scale`` (S, F). γ and δ are NaN where a site had too few values of a feature. ``ratio``
    (F,) is the variance between people over that within them, or 0 if they were not told apart.
    """

    mean: np.ndarray
    spread: np.ndarray
    effects: np.ndarray
    shift: np.ndarray
    scale: np.ndarray
    ratio: np.ndarray

    def apply(
        self,
        values: np.ndarray,
        features: np.ndarray,
        sites: np.ndarray,
        covariates: np.ndarray,
        people: np.ndarray | None = None,
        visits: np.ndarray | None = None,
    ) -> np.ndarray:
        """Values y (N,) with their sites' effects removed: y* = ŷ + η + (y − ŷ − σγ − η) / δ.

        ŷ is the value expected from the ``covariates`` (N, K), σγ is the site's shift, and δ its
        scale. η is the person's random intercept, predicted from their visits among these rows.
        ``features``, ``sites``, ``people`` and ``visits`` (N,) are indices. By default each row is
        another person.
        """
        expected = self.mean[features] + np.sum(covariates * self.effects.T[features], axis=1)
        shift, scale = self.shift[sites, features], self.scale[sites, features]
        deviation = pd.Series(values - expected - self.spread[features] * shift)
        people = np.arange(len(values)) if people is None else people
        repeats = deviation.groupby([features, people if visits is None else visits])
        weights = deviation.notna() * self.ratio[features] / repeats.transform("count").clip(1)
        sums = pd.DataFrame({"deviation": weights * deviation, "weight": weights})
        sums = sums.groupby([features, people]).transform("sum")
        level = (sums.deviation / (1 + sums.weight)).to_numpy()
        harmonised = expected + level + (deviation.to_numpy() - level) / scale
        # A reference site keeps its values to the last digit.
        return np.where((shift == 0) & (scale == 1), values, harmonised)


def fit_combat(
    values: np.ndarray,
    sites: np.ndarray,
    covariates: np.ndarray,
    reference: int | None = None,
    people: np.ndarray | None = None,
) -> Combat:
    """Fit ComBat to values (N, F) of F features, with site indices (N,) and covariates (N, K).

    NaN is missing. The features share each site's priors. The target is the site of index
    ``reference``, or else the mean over all rows. If ``people`` (N,) repeat, each has a random
    intercept (Beer 2020). A change within a person then counts for more than a difference between
    two, and a site's scale matches only the noise between a person's visits.
    """
    people = np.arange(len(values)) if people is None else people
    count = sites.max() + 1
    features = values.shape[1]
    mean, spread = np.full((2, features), np.nan)
    effects = np.zeros((covariates.shape[1], features))
    standard = np.full(values.shape, np.nan)
    shift, scale = np.full((2, count, features), np.nan)
    subjects, evidence = np.zeros((2, count, features))
    ratio = np.zeros(features)
    for feature, column in enumerate(values.T):
        used = np.isfinite(column)
        used &= np.bincount(sites[used], minlength=count)[sites] >= 2
        if not estimable(sites[used], covariates[used]) or reference not in (None, *sites[used]):
            continue
        design = np.hstack([indicators(sites[used]), covariates[used]])
        fitted, covariance, ratio[feature] = _regression(design, column[used], people[used])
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
            spread[feature], scale[present, feature], ratio[feature] = 1, 1, 0
            shift[present, feature] = levels - mean[feature] if np.ptp(column[used]) else 0

    for site in range(count):
        measured = np.isfinite(standard[sites == site]).any(axis=0)
        if site == reference:
            shift[site, measured], scale[site, measured] = 0, 1
        elif measured.any():
            own = standard[sites == site][:, measured]
            shift[site, measured], scale[site, measured] = _posterior(
                np.nanmean(own, axis=0),
                np.nanvar(own, axis=0, ddof=1),
                subjects[site, measured],
                evidence[site, measured],
            )
    if (mixed := ratio > 0).any():
        noise = _noise_scales(pd.DataFrame(standard[:, mixed]), sites, people, reference)
        scale[:, mixed] = np.where(np.isnan(shift[:, mixed]), np.nan, noise)
    return Combat(mean, spread, effects, shift, scale, ratio)


def _regression(
    design: np.ndarray, values: np.ndarray, people: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, float]:
    """Regress values (N,) on a design (N, K), with a random intercept if ``people`` (N,) repeat.

    It gives the coefficients (K,), their covariance (K, K), and the variance between people over
    that within them. The last two are None and 0 unless a mixed model can be fitted.
    """
    if len(np.unique(people)) < len(people):
        # Too few repeats, or exact ones, leave nothing for a random intercept to do.
        with suppress(NotFitted):
            fit = fit_linear(design, values, People.of(people))
            return fit.estimates, fit.covariance, fit.ratio
    return np.linalg.lstsq(design, values)[0], None, 0.0


def _noise_scales(
    standard: pd.DataFrame, sites: np.ndarray, people: np.ndarray, reference: int | None
) -> np.ndarray:
    """ComBat's scale δ (S, F) of each site: its SD between a person's visits, over the target's.

    ``standard`` (N, F) holds standardised values, and ``sites`` and ``people`` (N,) label its
    rows. The target is the ``reference`` site, or else all sites. δ is shrunk by empirical Bayes,
    and is 1 where too few visits repeat.
    """
    residuals = standard - standard.groupby(sites).transform("mean")
    by_person = residuals.groupby(people)
    within = residuals - by_person.transform("mean")
    shares = (1 - 1 / by_person.transform("count")).where(within.notna())
    squares, freedom = (
        each.groupby(sites).sum().reindex(range(sites.max() + 1), fill_value=0).to_numpy()
        for each in (within**2, shares)
    )
    target = slice(None) if reference is None else [reference]
    usual = squares[target].sum(axis=0) / freedom[target].sum(axis=0).clip(1)
    known = (
        (freedom >= LEAST_FREEDOM) & (freedom[target].sum(axis=0) >= LEAST_FREEDOM) & (usual > 0)
    )
    scales = np.ones(squares.shape)
    for site, own in enumerate(known):
        if own.any() and site != reference:
            variance = squares[site, own] / freedom[site, own] / usual[own]
            count = freedom[site, own] + 1
            scales[site, own] = _posterior(np.zeros(own.sum()), variance, count, count)[1]
    return scales


def _precisions(covariance: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The precision (S,) of each site's fitted intercept, against the mean over all rows.

    ``covariance`` is that of a regression whose first S coefficients are those intercepts, and
    ``sizes`` (S,) counts each site's rows. For independent rows, the precision is about size / σ².
    """
    shares = sizes / sizes.sum()
    contrasts = np.eye(len(sizes)) - shares
    return (1 - shares) / np.diag(contrasts @ covariance[: len(sizes), : len(sizes)] @ contrasts.T)


def _posterior(
    offset: np.ndarray, variance: np.ndarray, count: np.ndarray, evidence: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One site's ComBat shift γ and scale δ, each (F,), by parametric empirical Bayes.

    ``offset`` and ``variance`` (F,) are the mean and variance of the site's standardised values.
    ``count`` (F,) is its number of people, and ``evidence`` (F,) the effective sample size of its
    mean. γ has a normal prior and δ² an inverse-gamma one, matched to the moments over features.
    """
    squares = (count - 1) * variance
    variance = np.where(variance > 1e-20, variance, 1)
    if len(offset) == 1:
        return offset, np.sqrt(variance)
    centre = offset.mean()
    width = offset.var(ddof=1)
    shape = 2 + variance.mean() ** 2 / max(variance.var(ddof=1), 1e-20)
    rate = variance.mean() * (shape - 1)
    for _ in range(_MAX_STEPS):
        shift = (evidence * width * offset + variance * centre) / (evidence * width + variance)
        previous = variance
        variance = (rate + (squares + count * (offset - shift) ** 2) / 2) / (count / 2 + shape - 1)
        if np.abs(variance / previous - 1).max() < _TOLERANCE:
            break
    return shift, np.sqrt(variance)
