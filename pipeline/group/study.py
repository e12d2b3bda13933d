"""The finished scans, and what is known of their subjects."""

import re
from argparse import Namespace
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from ...algorithms.errors import InputError, listed, warn
from ...algorithms.harmonise.design import Design, complete_rows
from ...algorithms.tracts.measures import ACQUIRED, MEASURED_IN, STANDARD_ERRORS
from .definitions import warn_of_pooling
from .outputs import MEASURE_COLUMNS, SCAN, TRACT, ScanOutputs, stack_scans, tract_labels
from .participants import check_model_flags, scan_variables

#: A column with more values than this is taken to hold no groups. Chosen by hand.
MAX_GROUPS = 6


@dataclass(frozen=True, eq=False)
class Study:
    """The finished scans, with their tract measures and their subjects' variables.

    ``variables`` has a row for each scan, from ``source`` and the tables of sessions, and only the
    columns that flags name. ``tracts`` has a row for each scan and tract, and ``regions`` one for
    each scan and region. ``covariates`` are those that harmonisation keeps, the group included.
    """

    scans: list[ScanOutputs]
    tracts: pd.DataFrame
    regions: pd.DataFrame
    variables: pd.DataFrame
    source: Path
    site: str | None
    group: str | None
    covariates: list[str]

    @classmethod
    def of(cls, scans: list[ScanOutputs], args: Namespace, saved: Design | None) -> "Study":
        """Join scans with participants.tsv, by the flags or a ``saved`` design, and check it."""
        site, group, source = (
            args.site_column,
            args.group_column,
            args.bids_dir / "participants.tsv",
        )
        modelled = [name for name in args.model.columns if name != site] if args.model else []
        covariates = list(dict.fromkeys(filter(None, [*args.keep, group, *modelled])))
        if saved:
            check_model_flags(saved, site, args.keep, args.reference_site)
            site, covariates = saved.site_column, list(saved.covariates)
        labels = list(filter(None, (site, group)))
        if taken := {*labels, *covariates, *modelled} & {
            *SCAN,
            *TRACT,
            *MEASURE_COLUMNS,
            *STANDARD_ERRORS,
            MEASURED_IN,
            "streamlines",
            "outliers",
        }:
            cause = f"the group tables have a column {min(taken)} of their own"
            raise InputError(source, cause, "Rename it here")
        names = [scan.name for scan in scans]
        variables = pd.DataFrame(index=names)
        if labels or modelled:
            variables = scan_variables(
                args.bids_dir, names, labels, [*covariates, *modelled], saved
            )
        visits = variables.index.str.extract(r"^(sub-[^_]+(?:_ses-[^_]+)?)")[0]
        everywhere = variables.isna().groupby(_subjects(variables)).transform("all").any(axis=1)
        complete_rows(
            variables.set_axis(visits.mask(everywhere.to_numpy(), _subjects(variables))),
            "left out of whatever needs it",
        )
        tracts, regions = (
            stack_scans({scan.name: getattr(scan, kind) for scan in scans})
            for kind in ("tracts", "regions")
        )
        study = cls(scans, tracts, regions, variables, source, site, group, covariates)
        study._check_groups()
        study._warn_of_mixtures()
        return study

    @cached_property
    def of_regions(self) -> "Study":
        """The same study, with its regions in place of its tracts."""
        return replace(self, tracts=self.regions)

    @cached_property
    def participants(self) -> pd.DataFrame:
        """A row for each subject: a number's mean, and a label only if it never changes."""
        people = self.variables.groupby(_subjects(self.variables))
        columns = {
            name: people[name].mean()
            if pd.api.types.is_numeric_dtype(column)
            else people[name].first().where(people[name].nunique() == 1)
            for name, column in self.variables.items()
        }
        return pd.DataFrame(columns, index=sorted({scan.subject for scan in self.scans}))

    @property
    def labels(self) -> list[str]:
        """Those of its tracts."""
        return list(tract_labels(self.tracts).unique()) if len(self.tracts) else []

    @property
    def distinct_measures(self) -> list[str]:
        """The `measures`, without the acquired grid's if there is no other."""
        return [
            name for name in self.measures if len(self.grids) > 1 or not name.endswith(ACQUIRED)
        ]

    @property
    def scan_design(self) -> pd.DataFrame:
        """The site and the covariates of the scans that have them all, and a table of measures."""
        variables = self.variables[[self.site, *self.covariates]].dropna()
        return variables[variables.index.isin([*self.tracts.scan, *self.regions.scan])]

    def design_rows(self, scans: Sequence[str]) -> pd.DataFrame:
        """The `scan_design` of these scans, indexed by their subjects, as a `Design` takes it."""
        rows = self.scan_design.loc[scans]
        return rows.set_axis(_subjects(rows))

    @cached_property
    def measures(self) -> list[str]:
        """The tract table's measure columns that hold a value, on either grid."""
        return [
            name
            for name in MEASURE_COLUMNS
            if name in self.tracts and self.tracts[name].notna().any()
        ]

    @property
    def grids(self) -> dict[str, str]:
        """The suffix of each grid's columns. Without super-resolution, there is one grid."""
        both = [name for name in self.measures if name + ACQUIRED in self.measures]
        if all(self.tracts[name].equals(self.tracts[name + ACQUIRED]) for name in both):
            return {"acquired" if both else "finest": ""}
        return {"finest": "", "acquired": ACQUIRED}

    @property
    def design_table(self) -> pd.DataFrame:
        """The site and the covariates of the subjects who have them all, and a tract table."""
        participants = self.participants[[self.site, *self.covariates]].dropna()
        return participants[participants.index.isin(self.tracts.participant_id)]

    @property
    def groups(self) -> list[str]:
        """The sorted values of the group column; none without one."""
        return sorted(set(self.participants[self.group].dropna())) if self.group else []

    def with_participants(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of scans, with the participants' columns after the `SCAN` columns."""
        participants = self.variables.reindex(table.scan).set_axis(table.index)
        return pd.concat([table[SCAN], participants, table.drop(columns=SCAN)], axis=1)

    def _check_groups(self) -> None:
        if not self.group:
            return
        counts = self.participants[self.group].value_counts().sort_index()
        if len(counts) > MAX_GROUPS or (counts >= 2).sum() < 2:
            found = listed([f"{name} ({count})" for name, count in counts.items()])
            raise InputError(
                self.source,
                f"{self.group} must name 2 to {MAX_GROUPS} groups, two of them with 2 finished "
                f"subjects or more, and it has {found or 'none'}",
                "Choose another column, or leave --group-column out",
            )
        self._warn_of_averaging()
        if self.site and self.variables.groupby(self.site)[self.group].nunique().max() < 2:
            raise InputError(
                self.source,
                f"{self.group} is confounded with the site: no site has subjects of two groups, "
                "so a difference between groups cannot be told from one between sites",
                "Harmonising and comparing groups need sites that scanned several groups",
            )

    def _warn_of_averaging(self) -> None:
        people = self.variables.groupby(_subjects(self.variables))
        sessions = pd.Series(self.variables.index.str.extract(r"_ses-([^_]+)")[0].to_numpy())
        if (visits := sessions.groupby(_subjects(self.variables)).nunique()).max() > 1:
            warn(
                f"The tests by {self.group} averaged the visits of {(visits > 1).sum()} subjects, "
                'so they show no change over time. For that, use --model, as in "group * age".'
            )
        for name, analysis in ((self.group, "the rank tests"), (self.site, "those within sites")):
            if name and (changed := people[name].nunique() > 1).any():
                warn(
                    f"Their {name} changes between visits, so these are left out of {analysis}: "
                    f"{listed(list(changed.index[changed]))}. --model takes each visit as it is."
                )

    def _warn_of_mixtures(self) -> None:
        lacking = [scan for scan in self.scans if scan.tracts is None]
        if bare := [scan.name for scan in lacking if scan.regions is None]:
            warn(f"No tract table, so only quality metrics count: {listed(bare)}.")
        if len(self.tracts) and (regional := [s.name for s in lacking if s.regions is not None]):
            warn(f"No tract table, so only regions count: {listed(regional)}.")
        _warn_of_lacking("tract", {scan.name: scan.tracts for scan in self.scans}, self.measures)
        # Every region table has this column, unless it is of a version before 0.3.0.
        if (latest := "adc" + ACQUIRED) in self.regions:
            _warn_of_lacking("region", {scan.name: scan.regions for scan in self.scans}, [latest])
        if len(tracts := self.tracts):
            warn_of_pooling(tracts.scan, tract_labels(tracts), tracts[MEASURED_IN])
        kinds = defaultdict(set)
        for scan in self.scans:
            kinds[scan.subject].add((*re.findall(r"_acq-[^_]+", scan.name), scan.methods))
        if mixed := [subject for subject, own in kinds.items() if len(own) > 1]:
            warn(
                "Statistics use each subject's mean, and these have scans of different "
                f"acquisitions or methods: {listed(mixed)}. Choose one kind with --session-label "
                "or --bids-filter-file."
            )
        steps = [set(scan.methods.split(", ")) for scan in self.scans if scan.methods]
        if steps and (unshared := set.union(*steps) - set.intersection(*steps)):
            warn(
                "The scans were not all processed alike, which can pass for a difference between "
                f"groups or sites: {listed(sorted(unshared))}. Name the methods with flags, and "
                "run the participant level again."
            )


def _warn_of_lacking(
    kind: str, tables: dict[str, pd.DataFrame | None], measures: list[str]
) -> None:
    absent = {
        name: [measure for measure in measures if measure not in table]
        for name, table in tables.items()
        if table is not None
    }
    if partial := [name for name, lacking in absent.items() if lacking]:
        warn(
            f"These scans' {kind} tables lack {listed(sorted(set().union(*absent.values())))}, "
            f"so the statistics of those leave them out: {listed(partial)}. If they were "
            "processed by another version, run the participant level again."
        )


def _subjects(by_scan: pd.DataFrame) -> np.ndarray:
    return np.array([name.split("_")[0] for name in by_scan.index], object)
