"""The finished scans, and what is known of their subjects."""

import re
from argparse import Namespace
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ...algorithms.errors import InputError, listed, warn
from ...algorithms.harmonise.design import Design, complete_rows
from ...algorithms.tracts.measures import ACQUIRED, MEASURED_IN, STANDARD_ERRORS
from .definitions import warn_of_pooling
from .outputs import MEASURE_COLUMNS, SCAN, TRACT, ScanOutputs, stack_scans, tract_labels
from .participants import check_model_flags, read_participants

#: A column with more values than this is taken to hold no groups. Chosen by hand.
MAX_GROUPS = 6


@dataclass(frozen=True, eq=False)
class Study:
    """The finished scans, with their tract measures and their subjects' variables.

    ``participants`` has a row for each subject, from ``source``, and only the columns that flags
    name. ``tracts`` has a row for each scan and tract. ``covariates`` include the group.
    """

    scans: list[ScanOutputs]
    tracts: pd.DataFrame
    participants: pd.DataFrame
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
        covariates = list(dict.fromkeys(filter(None, [*args.keep, group])))
        if saved:
            check_model_flags(saved, site, args.keep, args.reference_site)
            site, covariates = saved.site_column, list(saved.covariates)
        labels = list(filter(None, (site, group)))
        if taken := {*labels, *covariates} & {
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
        participants = (
            read_participants(source, labels, covariates, saved) if labels else pd.DataFrame()
        )
        participants = participants.reindex(sorted({scan.subject for scan in scans}))
        complete_rows(participants, "left out of whatever needs it")
        tracts = stack_scans({scan.name: scan.tracts for scan in scans})
        study = cls(scans, tracts, participants, source, site, group, covariates)
        study._check_groups()
        study._warn_of_mixtures()
        return study

    @property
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
        participants = self.participants.reindex(table.participant_id).set_axis(table.index)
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
        if self.site and self.participants.groupby(self.site)[self.group].nunique().max() < 2:
            raise InputError(
                self.source,
                f"{self.group} is confounded with the site: no site has subjects of two groups, "
                "so a difference between groups cannot be told from one between sites",
                "Harmonising and comparing groups need sites that scanned several groups",
            )

    def _warn_of_mixtures(self) -> None:
        if lacking := [scan.name for scan in self.scans if scan.tracts is None]:
            warn(f"No tract table, so only quality metrics count: {listed(lacking)}.")
        tables = {scan.name: scan.tracts for scan in self.scans if scan.tracts is not None}
        absent = {
            name: [measure for measure in self.measures if measure not in table]
            for name, table in tables.items()
        }
        if partial := [name for name, measures in absent.items() if measures]:
            warn(
                f"These scans' tract tables lack {listed(sorted(set().union(*absent.values())))}, "
                f"so the statistics of those leave them out: {listed(partial)}. If they were "
                "processed by another version, run the participant level again."
            )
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
