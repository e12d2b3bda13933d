"""The tidy tables of quality and tract measures, with their outliers flagged."""

import numpy as np
import pandas as pd

from ...algorithms.statistics.outliers import outlier_scores
from ...algorithms.tracts.measures import MAIN_MEASURES
from .measures import SCAN, TRACT, Kind, stack_scans
from .study import Study

#: Outliers are judged within a site of this many subjects, and within the whole study for a
#: smaller one. Chosen by hand.
MIN_SITE_SIZE = 10


def screen(study: Study) -> dict[str, pd.DataFrame]:
    """Build the group's tables of quality, tracts and regions, and its table of ``outliers``.

    An outlier is flagged, and stays in.
    """
    quality = pd.DataFrame(
        {"participant_id": scan.id.subject, "scan": scan.name, **scan.quality}
        for scan in study.scans
    )
    scores = _scores(quality.drop(columns=SCAN), quality.scan, study)
    found = [_listed(quality, scores)]
    quality["tracts_found"] = [_tracts_found(s.tables.get(Kind.TRACT)) for s in study.scans]
    quality["warnings"] = [scan.warnings for scan in study.scans]
    tables = {"quality": study.with_participants(quality.assign(outliers=_flags(scores)))}
    tables["quality"]["verdict"] = [scan.verdict or None for scan in study.scans]
    for kind, own in study.measures.items():
        if len(own.rows):
            tables[f"{kind}s"] = study.with_participants(own.rows)
    tracts = study.measures[Kind.TRACT]
    if measures := [name for name in MAIN_MEASURES if name in tracts.names]:
        scores = pd.concat(
            _scores(rows[measures], rows.scan, study)
            for _, rows in tracts.rows.groupby(tracts.labels)
        ).sort_index()
        found.append(_listed(tracts.rows, scores))
        tables["tracts"]["outliers"] = _flags(scores)
    outliers = pd.concat(found).reindex(columns=[*SCAN, *TRACT, "measure", "value", "z"])
    tables["outliers"] = outliers.sort_values("z", key=abs, ascending=False, kind="stable")
    metrics = stack_scans({scan.name: scan.reference_metrics for scan in study.scans})
    return tables | ({"reference": metrics} if len(metrics) else {})


def _tracts_found(tracts: pd.DataFrame | None) -> float:
    """How many bundles tractography found. The others have values from a population map."""
    known = pd.DataFrame(tracts).filter(["streamlines", "fa"])
    return known.iloc[:, 0].count() if known.shape[1] else np.nan


def _scores(values: pd.DataFrame, scans: pd.Series, study: Study) -> pd.DataFrame:
    """The robust z-score of each outlier in ``values`` (rows, measures), and NaN for the others.

    ``scans`` names each row's scan. A value is judged among scans of its own field strength and
    calibration, and within its site if that has enough subjects.
    """
    people = scans.map(study.subjects)
    scales = scans.map(lambda name: study.scales.get(name, ""))
    scores = pd.concat(
        outlier_scores(values.loc[own.index], own.to_numpy()) for _, own in people.groupby(scales)
    ).loc[values.index]
    if study.site:
        sites = people.map(study.participants[study.site])
        for _, own in people.groupby([sites, scales]):
            if own.nunique() >= MIN_SITE_SIZE:
                scores.loc[own.index] = outlier_scores(values.loc[own.index], own.to_numpy())
    return scores


def _flags(scores: pd.DataFrame) -> list[str | None]:
    """For each row, the names of its outlying measures joined by spaces, or None.

    ``scores`` (rows, measures) holds the outliers' z-scores, and NaN elsewhere.
    """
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
