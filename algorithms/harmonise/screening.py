"""Screening a table before ComBat: for outliers, constant features and a curved effect of age.

Values are (visits, features), and a feature is a measure and a region.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import listed, warn
from ..io.tables import is_age
from ..numerics.robust import SD_PER_MAD
from ..statistics.design_matrices import estimable, indicators
from ..statistics.model_matrix import spline_knots
from .design import Design

# These values were chosen by hand.
#: A value this many robust SDs from its site's median, among at least this many, is not fitted.
_SLIP, _LEAST_VALUES = 10.0, 5
#: The degrees of freedom among which age's spline is chosen, and the people that each needs.
_DEGREES, _PEOPLE_PER_DEGREE = (2, 3, 4, 6), 8


def without_slips(values: pd.DataFrame, sites: np.ndarray, people: Sequence[str]) -> pd.DataFrame:
    """The values (visits, features), with NaN for gross outliers, which a warning names.

    An outlier lies over 10 robust SDs from its site's median, and alone would set the site's mean
    and variance. ``sites`` and ``people`` label the visits.
    """
    by_site = values.groupby(sites)
    deviations = (values - by_site.transform("median")).abs()
    spread = SD_PER_MAD * deviations.groupby(sites).transform("median").clip(
        deviations.median(), axis=1
    )
    slips = (
        (deviations > _SLIP * spread)
        & (spread > 0)
        & (by_site.transform("count") >= _LEAST_VALUES)
    )
    if cells := [
        f"{_named(values.columns[column])} {values.iat[row, column]:g} of {people[row]}"
        for row, column in np.argwhere(slips.to_numpy())
    ]:
        warn(
            f"These values lie far from all others of their site, so the site effects were fitted "
            f"without them: {listed(cells)}. Check them."
        )
    return values.mask(slips)


def constant_at_a_site(values: pd.DataFrame, sites: np.ndarray, names: Sequence[str]) -> pd.Series:
    """Whether each column of values (visits, features) is constant at one site but not another.

    ``sites`` (visits,) are indices into the site ``names``. A warning lists such features.
    """
    by_site = values.groupby(sites)
    flat = (by_site.max() == by_site.min()) & (by_site.count() > 2)
    found = flat.any() & (by_site.max() > by_site.min()).any()
    if found.any():
        cases = [f"{_named(each)} at {names[flat[each].idxmax()]}" for each in found.index[found]]
        warn(
            "A measure that is constant within a site has no scale to match, so it was left as it "
            f"is at every site: {listed(cases)}."
        )
    return found


def with_smooth_age(design: Design, visits: pd.DataFrame, values: pd.DataFrame) -> Design:
    """The design with age as a natural cubic spline, if that fits better than a straight line.

    The spline's degrees of freedom are chosen by the mean BIC over the columns of ``values``
    (visits, features). ``visits`` holds each visit's site and covariates.
    """
    sites = design.site_indices(visits)
    people = visits.index.nunique()
    for name in (
        name for name, levels in design.covariates.items() if is_age(name) and not levels
    ):
        degrees = (each for each in _DEGREES if each * _PEOPLE_PER_DEGREE <= people)
        knots = (spline_knots(visits[name].to_numpy(), each) for each in degrees)
        curved = [replace(design, knots=design.knots | {name: k}) for k in knots if len(k) > 2]
        options = [
            design,
            *(each for each in curved if estimable(sites, each.covariate_matrix(visits))),
        ]
        design = min(
            options, key=lambda each: _mean_bic(each.covariate_matrix(visits), sites, values)
        )
    return design


def _mean_bic(covariates: np.ndarray, sites: np.ndarray, values: pd.DataFrame) -> float:
    """The mean BIC over features of a regression on the sites (N,) and covariates (N, K).

    It is the mean and not the sum, since a person's features are far from independent.
    """
    design = np.hstack([indicators(sites), covariates])
    scores = [0.0]
    for column in values.to_numpy().T:
        if (used := np.isfinite(column)).sum() > len(column) / 2 and np.ptp(column[used]):
            residuals = (
                column[used] - design[used] @ np.linalg.lstsq(design[used], column[used])[0]
            )
            misfit = np.mean(residuals**2) / column[used].var() + 1e-12
            scores.append(used.sum() * np.log(misfit) + design.shape[1] * np.log(used.sum()))
    return float(np.mean(scores))


def _named(feature: tuple[str, str]) -> str:
    return " of ".join(filter(None, feature))
