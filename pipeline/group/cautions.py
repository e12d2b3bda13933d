"""Warnings about a study whose scans or design could give a plausible wrong result."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...algorithms.errors import listed, warn
from ...algorithms.regions.names import VENTRICLES
from ...algorithms.tracts.measures import ACQUIRED, MEASURED_IN
from ...outputs.acquisition import Acquisition
from .definitions import warn_of_pooling
from .measures import Kind
from .outputs import ScanOutputs
from .participants import warn_of_coded_categories, warn_of_lone_labels
from .study import Study

#: The protocol is confounded with a column if it explains this share of its variance, or in a
#: large study this many times the share that chance gives. Chosen by hand.
_CONFOUNDED_SHARE, _TIMES_CHANCE = 0.2, 10
#: In ml: half of the difference at which benchmarks/patients.py finds false changes of FA.
_VENTRICLES_APART = 20
#: A column of such a name is meant to stand for the protocol.
_OF_THE_SCANNER = re.compile(r"(?i)site|cent(re|er)|^ses|scanner|magnet|field|protocol|acq")


def warn_of_study(study: Study) -> None:
    """Warn of everything in a study's scans or design that could give a wrong result."""
    _warn_of_verdicts(study)
    _warn_of_tables(study)
    _warn_of_scales(study)
    _warn_of_versions(study)
    _warn_of_methods(study)
    _warn_of_protocols(study)
    if study.group:
        _warn_of_averaging(study)
        _warn_of_ventricles(study)
    people = study.categorical(study.variables).set_axis(study.subjects)
    model = study.settings.model
    warn_of_coded_categories(people.drop(columns=model.transformed if model else []))
    warn_of_lone_labels(
        people, None if study.settings.harmonisation_model or study.settings.norms else study.site
    )


def _warn_of_verdicts(study: Study) -> None:
    if failing := [scan.name for scan in study.scans if scan.verdict == "fail"]:
        warn(
            f"These scans have the verdict fail, and are in the statistics: {listed(failing)}. "
            "Leave them out with --exclude-scans."
        )
    for caveat in dict.fromkeys(scan.caveat for scan in study.scans if scan.caveat):
        warn(f"{listed([scan.name for scan in study.scans if scan.caveat == caveat])}: {caveat}")


def _warn_of_tables(study: Study) -> None:
    tracts, regions = study.measures[Kind.TRACT], study.measures[Kind.REGION]
    if bare := [scan.name for scan in study.scans if not scan.tables]:
        warn(f"No tract table, so only quality metrics count: {listed(bare)}.")
    regional = [scan.name for scan in study.scans if set(scan.tables) == {Kind.REGION}]
    if regional and len(tracts.rows):
        warn(f"No tract table, so only regions count: {listed(regional)}.")
    for each in (each for each in (tracts, regions) if len(each.rows)):
        warn_of_pooling(each.rows.scan, each.labels, each.rows[MEASURED_IN], each.kind.title())
    # Every region table has this column, unless it is of a version before 0.3.0.
    usual = {Kind.TRACT: set(tracts.names), Kind.REGION: {"adc" + ACQUIRED} & {*regions.rows}}
    for kind, names in usual.items():
        absent = {s.name: names - set(s.tables[kind]) for s in study.scans if kind in s.tables}
        if partial := [name for name, lacking in absent.items() if lacking]:
            warn(
                f"These scans' {kind} tables lack {listed(sorted(set().union(*absent.values())))}"
                f", so the statistics of those leave them out: {listed(partial)}. If they were "
                "processed by another version, run the participant level again."
            )


def _warn_of_scales(study: Study) -> None:
    if study.aside:
        allowed = study.tells_apart(list(study.variables), study.scales)
        warn(
            "Scans at another field strength, or with and without a calibration, are no repeats "
            f"of each other. So these are left out of people's means, the rank tests and the "
            f"test-retest ICC{'' if allowed else ', and of any model or harmonisation'}: "
            f"{_by_kind(study.scales[sorted(study.aside)])}. To use these instead, list those "
            "people's other scans in --exclude-scans."
        )
    counted = study.scales.drop(index=study.aside)
    # The rank tests allow for the site alone.
    allowing = filter(None, [study.site, *(() if study.group else _modelled(study))])
    if counted.nunique() > 1 and not study.tells_apart(list(dict.fromkeys(allowing)), counted):
        warn(
            "People's scans differ in field strength or calibration, which can pass for a "
            f"difference between them: {_by_kind(counted)}. Give a column that tells these apart "
            "as --site-column, or list all but one kind in --exclude-scans."
        )


def _warn_of_versions(study: Study) -> None:
    versions = pd.Series({s.name: s.record.versions.get("ulfdmri") for s in study.scans}).dropna()
    if versions.nunique() > 1:
        warn(
            "The scans were processed with different versions of ulfdmri, which can pass for a "
            f"difference between people or sites: {_by_kind(versions)}. Run the participant level "
            "again with one version."
        )


def _warn_of_methods(study: Study) -> None:
    kinds = defaultdict(set)
    steps: dict[str, list[set[str]]] = defaultdict(list)
    for scan in (each for each in study.scans if each.name not in study.aside):
        kinds[scan.id.subject].add((scan.id.acquisition, scan.methods))
        # Another field strength has other methods, and no flag would mend that.
        steps[scan.scale] += [set(scan.methods)] if scan.methods and scan.tables else []
    if mixed := [subject for subject, own in kinds.items() if len(own) > 1]:
        warn(
            "Statistics use each subject's mean, and these have scans of different acquisitions "
            f"or methods: {listed(mixed)}. Choose one kind with --exclude-scans, --session-label "
            "or --bids-filter-file."
        )
    unlike = (set.union(*own) - set.intersection(*own) for own in steps.values() if own)
    if unshared := set().union(*unlike):
        warn(
            "The scans were not all processed alike, which can pass for a difference between "
            f"groups or sites: {listed(sorted(unshared))}. Name the methods with flags, and run "
            "the participant level again."
        )


def _warn_of_protocols(study: Study) -> None:
    """Warn of each group or model variable that is confounded with the acquisition protocol.

    The site is allowed for first. So is, for a model's variable, any categorical column whose
    levels each have one protocol.
    """
    protocols = protocols_of(study.scans)
    modelled = _modelled(study)
    telling = [name for name in modelled if study.tells_apart([name], protocols)]
    meant = {study.site, *filter(_OF_THE_SCANNER.search, telling)}
    tested = dict.fromkeys(name for name in (study.group, *modelled) if name and name not in meant)
    for name in tested if protocols.nunique() > 1 else ():
        others = set(filter(None, [study.site, *(telling if name != study.group else ())]))
        rows = study.categorical(study.complete([name, *sorted(others - {name})]))
        rows = rows[rows.index.isin(protocols.index)]
        own = protocols[rows.index]
        count = study.subjects[rows.index].nunique()
        if count and _explained(rows, own) > min(_CONFOUNDED_SHARE, _TIMES_CHANCE / count):
            warn(
                f"{name} is confounded with the protocol, so an effect of {name} may be the "
                f"protocol's: {_by_kind(own)}. Compare scans of one protocol, or give a column "
                "that tells the protocols apart as --site-column."
            )


def _modelled(study: Study) -> list[str]:
    return study.settings.model.columns if study.settings.model else []


def protocols_of(scans: Sequence[ScanOutputs]) -> pd.Series:
    """A description of each scan's acquisition protocol, indexed by the scan's name.

    Scans whose acquisitions are nearly equal all get the description of the first of them.
    """
    seen: list[Acquisition] = []
    found = {}
    for scan in scans:
        if own := scan.record.acquisition:
            seen += [] if any(map(own.is_like, seen)) else [own]
            found[scan.name] = str(next(filter(own.is_like, seen)))
    return pd.Series(found, dtype=object)


def _explained(rows: pd.DataFrame, kinds: pd.Series) -> float:
    """The partial R², from 0 to 1, of the scans' protocols for the first column of ``rows``.

    ``rows`` (scans, variables) has the covariates in its other columns, and ``kinds`` (scans,)
    names each scan's protocol. Categories are coded as indicators.
    """

    def misfit(predictors: pd.DataFrame) -> float:
        design = pd.get_dummies(predictors.assign(**{"": 1.0})).to_numpy(float)
        return float(np.sum((values - design @ np.linalg.lstsq(design, values)[0]) ** 2))

    values = pd.get_dummies(rows.iloc[:, :1]).to_numpy(float)
    before = misfit(rows.iloc[:, 1:])
    after = misfit(pd.concat([rows.iloc[:, 1:], kinds.rename("the protocol")], axis=1))
    return 1 - after / before if before > 1e-12 * np.sum(values**2) else 0.0


def _warn_of_ventricles(study: Study) -> None:
    rows = study.measures[Kind.REGION].rows
    tracts = study.measures[Kind.TRACT]
    if "volume_mm3" not in rows or "fa" not in tracts.names:
        return
    volumes = rows[rows.region == VENTRICLES].groupby("scan").volume_mm3.sum(min_count=2) / 1000
    medians = volumes.groupby(study.variables[study.group]).median()
    if medians.max() - medians.min() > _VENTRICLES_APART:
        warn(
            f"The groups' ventricles differ, with medians of {medians.min():.0f} to "
            f"{medians.max():.0f} ml. Large ventricles thin the tracts beside them, which lowers "
            "their FA though their tissue is sound, most of all on the fine grid. Check any "
            "finding in FA against fa_acquired and MD."
        )


def _warn_of_averaging(study: Study) -> None:
    visits = study.visits.drop(index=study.aside).groupby(study.subjects).nunique()
    if visits.max() > 1:
        warn(
            f"The tests by {study.group} averaged the visits of {(visits > 1).sum()} subjects, "
            'so they show no change over time. For that, use --model, as in "group * age".'
        )
    people = study.variables.drop(index=study.aside).groupby(study.subjects)
    for name, analysis in ((study.group, "the rank tests"), (study.site, "those within sites")):
        if name and (changed := people[name].nunique() > 1).any():
            warn(
                f"Their {name} changes between visits, so these are left out of {analysis}: "
                f"{listed(list(changed.index[changed]))}. --model takes each visit as it is."
            )


def _by_kind(kinds: pd.Series) -> str:
    """A text that lists scans by their label in ``kinds``, a series indexed by scan name.

    An example is ``sub-01, sub-02 (high field); sub-03 (ultra-low field)``.
    """
    groups = kinds.groupby(kinds, sort=False).groups
    return "; ".join(f"{listed(list(scans), 4)} ({kind})" for kind, scans in groups.items())
