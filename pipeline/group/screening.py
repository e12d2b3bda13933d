"""The tidy tables of quality and tract measures, with their outliers flagged."""

import numpy as np
import pandas as pd

from ...algorithms.statistics.outliers import outlier_scores
from ...algorithms.tracts.measures import MAIN_MEASURES
from .outputs import SCAN, TRACT, stack_scans, tract_labels
from .study import Study

#: Outliers are judged within a site of this many subjects, and within the whole study for a
#: smaller one. Chosen by hand.
MIN_SITE_SIZE = 10


def screen(study: Study) -> dict[str, pd.DataFrame]:
    """The tables ``quality``, ``tracts`` and ``outliers``. An outlier is flagged, and stays in."""
    quality = pd.DataFrame(
        {"participant_id": scan.subject, "scan": scan.name, **scan.quality} for scan in study.scans
    )
    scores = _scores(quality.drop(columns=SCAN), quality.participant_id, study)
    found = [_listed(quality, scores)]
    quality["tracts_found"] = [
        np.nan if scan.tracts is None else _tracts_found(scan.tracts) for scan in study.scans
    ]
    quality["warnings"] = [scan.warnings for scan in study.scans]
    tables = {"quality": study.with_participants(quality.assign(outliers=_flags(scores)))}
    tables["quality"]["verdict"] = [scan.verdict or None for scan in study.scans]
    if measures := [name for name in MAIN_MEASURES if name in study.measures]:
        tracts = study.tracts.assign(label=tract_labels(study.tracts))
        scores = pd.concat(
            _scores(rows[measures], rows.participant_id, study)
            for _, rows in tracts.groupby("label")
        ).sort_index()
        found.append(_listed(tracts, scores))
        tables["tracts"] = study.with_participants(study.tracts.assign(outliers=_flags(scores)))
    elif len(study.tracts):
        tables["tracts"] = study.with_participants(study.tracts)
    if len(study.regions):
        tables["regions"] = study.with_participants(study.regions)
    outliers = pd.concat(found).reindex(columns=[*SCAN, *TRACT, "measure", "value", "z"])
    tables["outliers"] = outliers.sort_values("z", key=abs, ascending=False, kind="stable")
    metrics = stack_scans({scan.name: scan.reference_metrics for scan in study.scans})
    return tables | ({"reference": metrics} if len(metrics) else {})


def _tracts_found(tracts: pd.DataFrame) -> float:
    """By tracking. A population map gives values to those that were not."""
    column = next((name for name in ("streamlines", "fa") if name in tracts), None)
    return tracts[column].count() if column else np.nan


def _scores(values: pd.DataFrame, people: pd.Series, study: Study) -> pd.DataFrame:
    scores = outlier_scores(values, people.to_numpy())
    if study.site:
        sites = people.map(study.participants[study.site])
        for _, own in people.groupby(sites):
            if own.nunique() >= MIN_SITE_SIZE:
                scores.loc[own.index] = outlier_scores(values.loc[own.index], own.to_numpy())
    return scores


def _flags(scores: pd.DataFrame) -> list[str | None]:
    """For each row, the names of its outlying measures."""
    names = scores.columns.to_numpy()
    return [" ".join(names[row]) or None for row in scores.notna().to_numpy(bool)]


def _listed(table: pd.DataFrame, scores: pd.DataFrame) -> pd.DataFrame:
    rows, columns = np.nonzero(scores.notna().to_numpy(bool))
    return (
        table.iloc[rows]
        .filter([*SCAN, *TRACT])
        .assign(
            measure=scores.columns[columns],
            value=table[scores.columns].to_numpy(float)[rows, columns],
            z=scores.to_numpy(float)[rows, columns],
        )
    )
