"""The finished scans, and what is known of their subjects."""

import re
from argparse import Namespace
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ...algorithms.errors import InputError, listed, warn
from ...algorithms.harmonise.design import Design, complete_rows
from ...algorithms.tracts.measures import ACQUIRED
from .outputs import MEASURE_COLUMNS, SCAN, TRACT, ScanOutputs, stacked
from .participants import check_model_flags, read_participants

#: A column with more values than this holds no groups.
MOST_GROUPS = 6


@dataclass(frozen=True, eq=False)
class Study:
    """``facts`` has a row for each subject, from ``source``, and only the columns that flags name.

    ``tracts`` has a row for each scan and tract. ``kept`` are the covariates, with the group.
    """

    scans: list[ScanOutputs]
    tracts: pd.DataFrame
    facts: pd.DataFrame
    source: Path
    site: str | None
    group: str | None
    kept: list[str]

    @classmethod
    def of(cls, scans: list[ScanOutputs], args: Namespace, saved: Design | None) -> "Study":
        site, group, source = (
            args.site_column,
            args.group_column,
            args.bids_dir / "participants.tsv",
        )
        kept = list(dict.fromkeys(filter(None, [*args.keep, group])))
        if saved:
            check_model_flags(saved, site, args.keep, args.reference_site)
            site, kept = saved.site_column, list(saved.covariates)
        labels = list(filter(None, (site, group)))
        if taken := {*labels, *kept} & {
            *SCAN,
            *TRACT,
            *MEASURE_COLUMNS,
            "streamlines",
            "outliers",
        }:
            cause = f"the group tables have a column {min(taken)} of their own"
            raise InputError(source, cause, "Rename it here")
        facts = read_participants(source, labels, kept, saved) if labels else pd.DataFrame()
        facts = facts.reindex(sorted({scan.subject for scan in scans}))
        complete_rows(facts, "left out of whatever needs it")
        tracts = stacked({scan.name: scan.tracts for scan in scans})
        study = cls(scans, tracts, facts, source, site, group, kept)
        study._check_groups()
        study._warn_of_mixtures()
        return study

    @property
    def measures(self) -> list[str]:
        return [
            name
            for name in MEASURE_COLUMNS
            if name in self.tracts and self.tracts[name].notna().any()
        ]

    @property
    def grids(self) -> dict[str, str]:
        """The ending of each grid's columns. Without super-resolution, there is one grid."""
        both = [name for name in self.measures if name + ACQUIRED in self.measures]
        if all(self.tracts[name].equals(self.tracts[name + ACQUIRED]) for name in both):
            return {"acquired" if both else "finest": ""}
        return {"finest": "", "acquired": ACQUIRED}

    @property
    def design_facts(self) -> pd.DataFrame:
        """The site and the covariates of the subjects who have them all, and a tract table."""
        facts = self.facts[[self.site, *self.kept]].dropna()
        return facts[facts.index.isin(self.tracts.participant_id)]

    @property
    def groups(self) -> list[str]:
        return sorted(set(self.facts[self.group].dropna())) if self.group else []

    def with_facts(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of scans, with their subjects' facts after the `SCAN` columns."""
        facts = self.facts.reindex(table.participant_id).set_axis(table.index)
        return pd.concat([table[SCAN], facts, table.drop(columns=SCAN)], axis=1)

    def _check_groups(self) -> None:
        if not self.group:
            return
        counts = self.facts[self.group].value_counts().sort_index()
        if len(counts) > MOST_GROUPS or (counts >= 2).sum() < 2:
            found = listed([f"{name} ({count})" for name, count in counts.items()])
            raise InputError(
                self.source,
                f"{self.group} must name 2 to {MOST_GROUPS} groups, two of them with 2 finished "
                f"subjects or more, and it has {found or 'none'}",
                "Choose another column, or leave --group-column out",
            )
        if self.site and self.facts.groupby(self.site)[self.group].nunique().max() < 2:
            raise InputError(
                self.source,
                f"{self.group} is confounded with the site: no site has subjects of two groups, "
                "so a difference between groups cannot be warned from one between sites",
                "Harmonising and comparing groups need sites that scanned several groups",
            )

    def _warn_of_mixtures(self) -> None:
        if lacking := [scan.name for scan in self.scans if scan.tracts is None]:
            warn(f"No tract table, so only quality metrics count: {listed(lacking)}.")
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
