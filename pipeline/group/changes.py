"""Each person's change from their first visit, with the interval that no change would stay in."""

import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from ...algorithms.errors import InputError, listed, warn
from ...algorithms.statistics.reference_ranges import LEAST_FREEDOM
from ...algorithms.tracts.measures import MEASURED_IN
from ...outputs.identity import ScanId
from ..bids.people import ages
from .exchange import VISIT_ORDER
from .individuals import FEATURE, VOLUME, compared
from .measures import TRACT
from .norms import Feature
from .participants import scan_variables
from .study import Study

_PERSON = ["participant_id", *FEATURE]
_COLUMNS = ["participant_id", "visit", "first_visit", "measure", *TRACT, "first", "value"]
_COLUMNS += ["change", "ci_low", "ci_high", "p", "interval_from"]


def by_visit(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """Keep one scan of each visit, in order of time, for the people who have several visits.

    ``rows`` has one for each scan, measure and tract or region. The result adds the ``visit`` and
    the ``variance``, the squared standard error, and has a volume's ``value`` as its logarithm. A
    scan that differs from the person's first in site, protocol or tract definition is dropped with
    a warning.
    """
    rows = rows[~rows.scan.isin(study.aside)]
    rows = rows.assign(visit=rows.scan.map(study.visits))
    rows = rows[rows.groupby("participant_id").visit.transform("nunique") > 1]
    order = {scan: rank for rank, scan in enumerate(in_order(study, rows.scan.unique()))}
    rows = rows.sort_values("scan", key=lambda scans: scans.map(order), kind="stable")
    protocols = {scan.name: scan.record.acquisition for scan in study.scans}
    sites = study.variables[study.site].fillna("") if study.site else dict.fromkeys(protocols)
    firsts = rows.groupby("participant_id").scan.transform("first")
    unlike = {
        scan
        for scan, first in set(zip(rows.scan, firsts, strict=True))
        if sites[scan] != sites[first]
        or ((own := protocols[scan]) and (usual := protocols[first]) and not own.is_like(usual))
    }
    places = rows.groupby(_PERSON)[MEASURED_IN].transform("first")
    if unlike := unlike | set(rows.scan[rows[MEASURED_IN] != places]):
        warn(
            "These differ from their person's first scan in site, protocol or definition, so they "
            f"show no change: {listed(sorted(unlike))}."
        )
    rows = rows[~rows.scan.isin(unlike)].drop_duplicates([*_PERSON, "visit"])
    return rows.assign(value=compared(rows), variance=rows.se**2).reset_index(drop=True)


def in_order(study: Study, scans: Collection[str]) -> list[str]:
    """Sort scans' names by person, and then by ``acq_time``, by age and by session label."""
    return _in_order(study.settings.bids_dir, list(scans), study.ages)


def visit_order(dataset: Path, scans: Sequence[str]) -> dict[str, int]:
    """The number of each scan's visit among its person's, from 1, by the scan's name.

    Visits are ordered by ``acq_time``, then by age and then by session label. Times and ages are
    read from the BIDS ``dataset``.
    """
    known: dict[str, float] = {}
    with suppress(InputError):
        known = ages(dataset, scans)
    visits: dict[str, dict[str, int]] = defaultdict(dict)
    return {
        scan.name: visits[scan.subject].setdefault(scan.session, len(visits[scan.subject]) + 1)
        for scan in map(ScanId.of, _in_order(dataset, list(scans), known))
    }


def _in_order(dataset: Path, names: list[str], years: Mapping[str, float]) -> list[str]:
    times = pd.Series(dtype=object)
    # A pooled dataset has the order that its sites found, in place of their times.
    for column in (VISIT_ORDER, "acq_time"):
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            times = scan_variables(dataset, names, [column], [])[column].str.zfill(4)
    subjects = {name: ScanId.of(name).subject for name in names}
    keys = pd.DataFrame({"person": subjects, "time": times, "age": years}, names)
    for column, blank in ("time", ""), ("age", 0):
        known = keys[column].notna().groupby(keys.person).transform("all")
        keys[column] = keys[column].astype(object).where(known.astype(bool), blank)
    keys["label"] = [_sortable(ScanId.of(name).session.removeprefix("ses-")) for name in names]
    kinds = keys.label.map(lambda label: re.sub(r"\d+|^[a-z]$", "#", label))
    later = keys[~keys.label.astype(str).str.startswith("!")]
    unclear = kinds[later.index].groupby([later.person, later.time, later.age]).nunique() > 1
    if people := sorted({person for person, *_ in unclear.index[unclear]}):
        warn(
            f"The order of the visits of {listed(people)} is only that of the alphabet. "
            "Give acq_time in their tables of sessions."
        )
    return list(keys.sort_index().sort_values(list(keys), kind="stable").index)


def _sortable(label: str) -> str:
    """A sort key for a session's label: 2 before 10, and ``pre`` or ``baseline`` before all."""
    first = "!" * bool(re.match(r"(?i)pre|base|bl$|acute", label))
    return first + re.sub(r"\d+", lambda number: number[0].zfill(12), label.lower())


def repeats(visits: pd.DataFrame) -> dict[Feature, tuple[float, float]]:
    """The pooled within-person variance and its degrees of freedom, by measure and tract label.

    ``visits`` has a ``value`` for each person, visit, measure and tract or region. A pair with too
    few degrees of freedom is left out.
    """
    sums = _scatter(visits).groupby(FEATURE).sum()
    sums = sums[sums.freedom >= LEAST_FREEDOM]
    return {feature: (squares / n, float(n)) for feature, (squares, n) in sums.iterrows()}


def change_table(
    visits: pd.DataFrame, usual: dict[Feature, tuple[float, float]], members: set[str]
) -> pd.DataFrame:
    """A table of each person's change since their first visit, with a 95% interval and a p-value.

    ``visits`` has a ``value`` and its ``variance`` for each person, visit, measure and tract or
    region. Volumes come as logarithms, and are returned in mm³.

    The interval rests on ``usual``, the within-person variance and its degrees of freedom by
    measure and label. ``members`` are the people pooled in it, and their own visits are taken out
    for their intervals. With too few degrees of freedom the scans' standard errors are used, and
    without those the interval is NaN.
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
    freedom = np.where(repeated, freedom, np.inf)
    change = rows.value - rows["first"]
    margin = stats.t.isf(0.025, freedom) * error

    def as_measured(values: pd.Series) -> pd.Series:
        return values.mask(rows.measure == VOLUME, np.exp(values))

    start = as_measured(rows["first"])
    return rows.assign(
        first=start,
        change=as_measured(rows.value) - start,
        ci_low=as_measured(rows.value - margin) - start,
        ci_high=as_measured(rows.value + margin) - start,
        value=as_measured(rows.value),
        p=2 * stats.t.sf(np.abs(change / error), freedom),
        interval_from=np.select([repeated, error > 0], ["repeats", "standard errors"], "n/a"),
    )[_COLUMNS]


def _scatter(visits: pd.DataFrame) -> pd.DataFrame:
    """The sum of ``squares`` of each person's values about their mean over visits.

    There is a row for each person, measure and tract or region, with its degrees of ``freedom``.
    """
    values = visits.groupby(_PERSON).value
    return pd.DataFrame(
        {"squares": values.var(ddof=0) * values.size(), "freedom": values.size() - 1}
    )
