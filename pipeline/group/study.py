"""The scans that count, their measures, and what is known of their subjects."""

import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from ...algorithms.errors import InputError, listed
from ...algorithms.harmonise.design import Design, complete_rows
from ...algorithms.tracts.measures import MEASURED_IN, STANDARD_ERRORS
from ..bids.people import ages
from .measures import MEASURE_COLUMNS, SCAN, TRACT, Kind, Measures, stack_scans
from .outputs import ScanOutputs
from .participants import scan_variables
from .settings import GroupSettings

#: A column with more values than this is taken to hold no groups. Chosen by hand.
MAX_GROUPS = 6
_OWN_COLUMNS = {*SCAN, *TRACT, *MEASURE_COLUMNS, *STANDARD_ERRORS}
_OWN_COLUMNS |= {MEASURED_IN, "streamlines", "outliers"}


@dataclass(frozen=True, eq=False)
class Study:
    """The scans of a group analysis, with their measures and their subjects' variables.

    ``variables`` has a row for each scan, from participants.tsv and the tables of sessions, and
    only the columns that flags name. ``site`` names the site's column, and ``covariates`` those
    whose effects harmonisation keeps, the group included.
    """

    settings: GroupSettings
    scans: list[ScanOutputs]
    variables: pd.DataFrame
    site: str | None
    covariates: list[str]

    @classmethod
    def of(
        cls, scans: list[ScanOutputs], settings: GroupSettings, saved: Design | None
    ) -> "Study":
        """Build a study by joining the scans with their participants' variables.

        The flags name the columns, or the design of a ``saved`` harmonisation model does. Raises
        `InputError` if the groups cannot be compared.
        """
        site, group = settings.site_column, settings.group_column
        modelled = (
            [name for name in settings.model.columns if name != site] if settings.model else []
        )
        covariates = list(dict.fromkeys(filter(None, [*settings.keep, group, *modelled])))
        if saved:
            settings.check_against(saved)
            site = saved.site_column
            covariates = list(saved.covariates)
        labels = list(filter(None, (site, group)))
        if taken := {*labels, *covariates, *modelled} & _OWN_COLUMNS:
            cause = f"the group tables have a column {min(taken)} of their own"
            raise InputError(settings.bids_dir / "participants.tsv", cause, "Rename it here")
        names = [scan.name for scan in scans]
        variables = pd.DataFrame(index=names)
        if labels or modelled:
            columns = [*covariates, *modelled]
            categories = settings.model.categories if settings.model else []
            variables = scan_variables(
                settings.bids_dir,
                names,
                labels,
                columns,
                saved,
                settings.missing_codes,
                categories,
            )
        study = cls(settings, scans, variables, site, covariates)
        # Name the person who lacks a value at every visit, and otherwise the visit.
        never = variables.isna().groupby(study.subjects).transform("all").any(axis=1)
        lacking = study.visits.mask(never, study.subjects)
        complete_rows(variables.set_axis(lacking), "left out of whatever needs it")
        study._check_groups()
        return study

    @property
    def group(self) -> str | None:
        """The name of the column that holds the groups to compare, or None."""
        return self.settings.group_column

    @property
    def source(self) -> Path:
        """The path of participants.tsv, which messages about the variables name."""
        return self.settings.bids_dir / "participants.tsv"

    @cached_property
    def subjects(self) -> pd.Series:
        """Each scan's subject, by the scan's name."""
        return pd.Series({scan.name: scan.id.subject for scan in self.scans})

    @cached_property
    def visits(self) -> pd.Series:
        """Each scan's subject and session, by the scan's name."""
        return pd.Series({scan.name: scan.id.visit for scan in self.scans})

    @cached_property
    def ages(self) -> dict[str, float]:
        """Each scan's age in years, by the scan's name, where it can be read."""
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            return ages(self.settings.bids_dir, list(self.subjects.index))
        return {}

    @cached_property
    def scales(self) -> pd.Series:
        """Each scan's field strength and calibration in words, by its name, where known."""
        return pd.Series({s.name: s.scale for s in self.scans if s.scale}, dtype=object)

    @cached_property
    def aside(self) -> frozenset[str]:
        """The names of the scans that are kept out of people's means and repeats.

        Where a person's scans differ in field strength or calibration, these are all but those of
        the kind that is most usual in the study.
        """
        counts = Counter(self.scales)
        usual = self.scales.groupby(self.subjects).transform(
            lambda own: max(own, key=lambda scale: (counts[scale], scale))
        )
        return frozenset(self.scales.index[self.scales != usual])

    @cached_property
    def measures(self) -> dict[Kind, Measures]:
        """The raw measures of the tracts and of the regions. Either may have no rows."""
        tables = {kind: {s.name: s.tables.get(kind) for s in self.scans} for kind in Kind}
        return {kind: Measures(kind, stack_scans(tables[kind]), self.aside) for kind in Kind}

    @cached_property
    def participants(self) -> pd.DataFrame:
        """A table of the study's variables, with a row for each subject.

        A number is the mean over the subject's scans. A label is NaN if it differs between them.
        """
        people = self.variables.drop(index=self.aside).groupby(self.subjects)
        columns = {
            name: people[name].mean()
            if pd.api.types.is_numeric_dtype(column)
            else people[name].first().where(people[name].nunique() == 1)
            for name, column in self.variables.items()
        }
        return pd.DataFrame(columns, index=sorted(set(self.subjects)))

    @property
    def groups(self) -> list[str]:
        """The sorted values of the group column; none without one."""
        return sorted(set(self.participants[self.group].dropna())) if self.group else []

    def categorical(self, variables: pd.DataFrame) -> pd.DataFrame:
        """The variables, with text in place of the numbers that ``--model`` wraps in ``C()``."""
        wrapped = self.settings.model.categories if self.settings.model else []
        coded = variables.filter(wrapped).select_dtypes("number")
        return variables.assign(**coded.map("{:.15g}".format, na_action="ignore").astype(object))

    def tells_apart(self, columns: Sequence[str], kinds: pd.Series) -> bool:
        """Whether any of these columns is categorical and determines a property of the scans.

        ``kinds`` gives that property, such as the protocol, by scan name. A column determines it
        if the scans of each level all share one value.
        """
        labels = self.categorical(self.variables[list(columns)]).select_dtypes(exclude="number")
        return any(kinds.groupby(column).nunique().max() == 1 for _, column in labels.items())

    def complete(self, columns: Sequence[str]) -> pd.DataFrame:
        """The given participants' variables, for the scans that have them all and have measures.

        A scan that was set aside for its field strength or calibration is included only if one of
        the columns tells those apart.
        """
        aside = () if self.tells_apart(columns, self.scales) else self.aside
        measured = [scan.name for scan in self.scans if scan.tables and scan.name not in aside]
        return self.variables.loc[measured, list(columns)].dropna()

    @cached_property
    def scan_design(self) -> pd.DataFrame:
        """A table of the site and the covariates, by scan, for those that can be harmonised."""
        return self.categorical(self.complete([str(self.site), *self.covariates]))

    def design_rows(self, scans: Sequence[str]) -> pd.DataFrame:
        """The site and the covariates of each of the named scans, indexed by their subjects."""
        return self.scan_design.loc[scans].set_axis(self.subjects[scans].to_numpy())

    def design_table(self, measures: Measures) -> pd.DataFrame:
        """The site and the covariates of each subject who has them all and is in ``measures``."""
        participants = self.participants[[self.site, *self.covariates]].dropna()
        measured = participants.index.isin(measures.counted.participant_id)
        return self.categorical(participants[measured])

    def with_participants(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table with each scan's variables, such as site and age, inserted as columns.

        They follow its columns ``participant_id`` and ``scan``.
        """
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
        if self.site and self.variables.groupby(self.site)[self.group].nunique().max() < 2:
            raise InputError(
                self.source,
                f"{self.group} is confounded with the site: no site has subjects of two groups, "
                "so a difference between groups cannot be told from one between sites",
                "Harmonising and comparing groups need sites that scanned several groups",
            )
