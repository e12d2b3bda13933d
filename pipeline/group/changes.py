"""Each person's change from their first visit, with the interval that no change would stay in."""

import numpy as np
import pandas as pd
from scipy import stats

from ...algorithms.errors import listed, warn
from ...algorithms.statistics.reference_ranges import LEAST_FREEDOM
from ...algorithms.tracts.measures import MEASURED_IN
from .individuals import FEATURE, VOLUME, compared
from .measures import TRACT
from .norms import Feature
from .study import Study

_PERSON = ["participant_id", *FEATURE]
_COLUMNS = ["participant_id", "visit", "first_visit", "measure", *TRACT, "first", "value"]
_COLUMNS += ["change", "ci_low", "ci_high", "p", "interval_from"]


def by_visit(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """The mean ``value`` and its ``variance`` at each visit of those who have several, in order.

    A scan counts only if it was acquired and measured as the person's first was.
    """
    rows = rows[~rows.scan.isin(study.aside)].assign(
        visit=lambda rows: rows.scan.map(study.visits)
    )
    rows = rows[rows.groupby("participant_id").visit.transform("nunique") > 1]
    order = {visit: rank for rank, visit in enumerate(in_order(study, set(rows.visit)))}
    rows = rows.sort_values("visit", key=lambda visits: visits.map(order), kind="stable")
    protocols = {scan.name: scan.record.acquisition for scan in study.scans}
    firsts = rows.groupby("participant_id").scan.transform("first")
    unlike = {
        scan
        for scan, first in set(zip(rows.scan, firsts, strict=True))
        if (own := protocols[scan]) and (usual := protocols[first]) and not own.is_like(usual)
    }
    unlike |= set(
        rows.scan[rows[MEASURED_IN] != rows.groupby(_PERSON)[MEASURED_IN].transform("first")]
    )
    if unlike:
        warn(
            "These were not acquired or measured as their person's first scan was, so they show "
            f"no change: {listed(sorted(unlike))}."
        )
    rows = rows[~rows.scan.isin(unlike)].assign(value=compared, variance=lambda rows: rows.se**2)
    visits = rows.groupby([*_PERSON, *TRACT, "visit"], sort=False, dropna=False)
    means = visits[["value", "variance"]].mean()
    return means.assign(variance=means.variance / visits.size()).reset_index()


def in_order(study: Study, visits: set[str]) -> list[str]:
    """By the age at each, where that is known of them all, and then by label with 2 before 10."""
    known = pd.Series(study.ages, dtype=float).groupby(study.visits).mean().reindex(list(visits))
    people = [visit.partition("_")[0] for visit in known.index]
    ages = known.where(known.notna().groupby(people).transform("all"), 0)
    labels = known.index.astype(str).str.replace(r"\d+", lambda n: n[0].zfill(12), regex=True)
    return [visit for *_, visit in sorted(zip(people, ages, labels, known.index, strict=True))]


def repeats(visits: pd.DataFrame) -> dict[Feature, tuple[float, float]]:
    """Each feature's variance between a person's visits, and its degrees of freedom."""
    sums = _scatter(visits).groupby(FEATURE).sum()
    sums = sums[sums.freedom >= LEAST_FREEDOM]
    return {feature: (squares / n, float(n)) for feature, (squares, n) in sums.iterrows()}


def change_table(
    visits: pd.DataFrame, usual: dict[Feature, tuple[float, float]], members: set[str]
) -> pd.DataFrame:
    """A row for each later visit and feature, with a 95% interval.

    That is from the ``usual`` repeats, less the person's own if they are among their ``members``.
    Without enough of those it is from the standard errors, and without these it is NaN.
    """
    first = visits.groupby(_PERSON, sort=False)[["visit", "value", "variance"]].transform("first")
    rows = visits.assign(
        first_visit=first.visit, first=first.value, errors=visits.variance + first.variance
    )[visits.visit != first.visit]
    pooled = [usual.get(feature, (0, 0)) for feature in zip(rows.measure, rows.label, strict=True)]
    variance, freedom = np.reshape(pooled, (-1, 2)).T
    own = _scatter(visits).reindex(pd.MultiIndex.from_frame(rows[_PERSON])).to_numpy().T
    own = own * rows.participant_id.isin(members).to_numpy()
    squares, freedom = variance * freedom - own[0], freedom - own[1]
    repeated = (freedom >= LEAST_FREEDOM) & (squares > 0)
    error = np.sqrt(np.where(repeated, 2 * squares / freedom.clip(1), rows.errors))
    freedom, change = np.where(repeated, freedom, np.inf), rows.value - rows["first"]
    margin = stats.t.isf(0.025, freedom) * error
    ends = {"value": rows.value, "ci_low": rows.value - margin, "ci_high": rows.value + margin}

    def as_measured(values: pd.Series) -> pd.Series:
        return values.mask(rows.measure == VOLUME, np.exp(values))

    start = as_measured(rows["first"])
    return rows.assign(
        first=start,
        change=as_measured(ends["value"]) - start,
        ci_low=as_measured(ends["ci_low"]) - start,
        ci_high=as_measured(ends["ci_high"]) - start,
        value=as_measured(rows.value),
        p=2 * stats.t.sf(np.abs(change / error), freedom),
        interval_from=np.select([repeated, error > 0], ["repeats", "standard errors"], "n/a"),
    )[_COLUMNS]


def _scatter(visits: pd.DataFrame) -> pd.DataFrame:
    """By person and feature, the sum of ``squares`` about their mean, and its ``freedom``."""
    values = visits.groupby(_PERSON).value
    return pd.DataFrame(
        {"squares": values.var(ddof=0) * values.size(), "freedom": values.size() - 1}
    )
