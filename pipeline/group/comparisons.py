"""Whether groups differ: tract by tract, and over all tracts together."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import Any

import pandas as pd

from ...algorithms.errors import listed, warn
from ...algorithms.statistics.discriminant import MIN_PER_GROUP, Bootstrapped, held_out_auc
from ...algorithms.statistics.rank_tests import benjamini_hochberg, rank_sum
from ...algorithms.statistics.retest import retest
from ...algorithms.tracts.measures import TRACT_MEASURES
from ..console.status import Refusal, Status
from .measures import TRACT, Kind, Measures
from .study import Study

TESTED = tuple(name for name in TRACT_MEASURES if name != "volume_mm3")


def group_tests(study: Study, raw: Measures, harmonised: Measures | None) -> pd.DataFrame:
    """A table of rank-sum tests between each pair of groups, for each measure and tract or region.

    Each person gives their mean. The ``analysis`` is ``raw``, then within sites if there are
    sites, and then harmonised within sites if that is given. The last is the one to rely on. ``q``
    is the false discovery rate over the tests of one analysis, measure and grid.
    """
    analyses = {"raw": raw}
    if study.site:
        analyses["raw, within sites"] = raw
    if harmonised is not None:
        analyses["harmonised, within sites"] = harmonised
    table = pd.DataFrame(
        {"analysis": name, **row}
        for name, measures in analyses.items()
        for row in _tests(study, raw, measures.per_person(raw.names), within_sites=name != "raw")
    )
    families = table.groupby(["analysis", "grid", "measure"]).p
    return table.assign(q=families.transform(lambda p: benjamini_hochberg(p.to_numpy())))


def _tests(
    study: Study, raw: Measures, means: pd.DataFrame, within_sites: bool
) -> Iterator[dict[str, Any]]:
    for a, b in combinations(study.groups, 2):
        participants = _members(study, means, (a, b), within_sites)
        in_group_b = (participants[study.group] == b).to_numpy()
        sites = pd.factorize(participants[study.site])[0] if within_sites else None
        for (grid, suffix), measure in product(raw.grids.items(), TESTED):
            if measure + suffix not in raw.names:
                continue
            for label, values in means[measure + suffix].loc[participants.index].items():
                test = rank_sum(values.to_numpy(), in_group_b, sites)
                yield {
                    "grid": grid,
                    "measure": measure,
                    **raw.identities[label],
                    "group_a": a,
                    "group_b": b,
                    **test,
                }


def retest_table(study: Study) -> pd.DataFrame:
    """A table of the test-retest ICC(1,1) of each measure in each tract and region.

    It is empty if too few people have repeated scans.
    """
    rows = []
    done = set()
    for part in study.measures.values():
        if not part.names or part.counted.drop_duplicates("scan").participant_id.is_unique:
            continue
        for label, own in part.counted.groupby(part.labels, sort=False):
            name = dict(zip(TRACT, part.identities[label].values(), strict=True))
            people = own.participant_id.to_numpy(str)
            for measure in (each for each in part.distinct if (each, label) not in done):
                done.add((measure, label))
                if metrics := retest(own[measure].to_numpy(float), people):
                    rows.append({"measure": measure, **name, **metrics})
    return pd.DataFrame(rows)


def chosen_tracts(study: Study) -> list[str]:
    """The labels of the tracts in ``--discriminant-tracts``, on both sides. All by default."""
    wanted = study.settings.discriminant_tracts
    names = study.measures[Kind.TRACT].identities
    known = sorted({name["tract"] for name in names.values()})
    if unknown := sorted(set(wanted) - set(known)):
        message = (
            f"There is no tract {listed(unknown)}. Use those that are there: {listed(known)}."
        )
        raise Refusal(Status.NOTHING_MATCHED, message)
    return [label for label, name in names.items() if name["tract"] in wanted or not wanted]


def discriminants(study: Study, labels: list[str]) -> pd.DataFrame:
    """A table of the leave-one-subject-out AUC with which FA and MD tell two groups apart.

    Both are averaged over the tracts in ``labels``. There is a row for each pair of groups and
    each grid, and one for the difference between grids. Sites are allowed for by removing their
    means, since values that were harmonised with the group as a covariate would leak the answer.
    """
    tracts = study.measures[Kind.TRACT]
    columns = {grid: [f"fa{suffix}", f"md{suffix}"] for grid, suffix in tracts.grids.items()}
    needed = [name for pair in columns.values() for name in pair]
    if not set(needed) <= set(tracts.names):
        return pd.DataFrame()
    means = tracts.per_person(needed).loc[:, (slice(None), labels)]
    analyses = {"raw": False} | ({"site means removed": True} if study.site else {})
    rows = []
    for (analysis, by_site), (a, b) in product(analyses.items(), combinations(study.groups, 2)):
        participants = _members(study, means, (a, b), by_site)
        values = means.loc[participants.index]
        values -= (
            values.groupby(participants[study.site]).transform("mean")
            if by_site
            else values.mean()
        )
        # Centred tracts can be averaged, whichever of them a person lacks.
        features = values.T.groupby(level=0).mean().T.dropna()
        in_group_b = (participants.loc[features.index, study.group] == b).to_numpy()
        if min(in_group_b.sum(), (~in_group_b).sum()) < MIN_PER_GROUP:
            warn(f"No discriminant for {a} and {b}: it needs {MIN_PER_GROUP} subjects in each.")
            continue
        areas = {
            grid: held_out_auc(features[pair].to_numpy(), in_group_b, study.settings.random_seed)
            for grid, pair in columns.items()
        }
        about = {"analysis": analysis, "group_a": a, "group_b": b, "subjects": len(in_group_b)}
        rows += [about | _row(grid, area) for grid, area in areas.items()]
        if len(areas) == 2:
            difference = areas["finest"] - areas["acquired"]
            rows.append(about | _row("finest minus acquired", difference) | {"p": difference.p})
    return pd.DataFrame(rows)


def _members(
    study: Study, means: pd.DataFrame, groups: tuple[str, str], need_site: bool
) -> pd.DataFrame:
    participants = study.participants.loc[means.index]
    participants = participants[participants[study.group].isin(groups)]
    return participants.dropna(subset=study.site) if need_site else participants


def _row(grid: str, area: Bootstrapped) -> dict[str, Any]:
    low, high = area.interval
    return {"grid": grid, "auc": area.estimate, "auc_low": low, "auc_high": high}
