"""All analyses of a study, as the tables and the figures' data of its report."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from ...outputs.identity import ScanId
from ...outputs.names import FIGURE
from ...outputs.record import State
from ...reports.group.model_section import ModelResults
from ...reports.group.page import Card, GroupResults
from ...reports.group.people import people_sections
from ..bids.provenance import versions
from ..bids.standing import Standing
from . import agreement, changes, comparisons, models, sites
from .deviations import Comparison
from .exchange import is_pooled
from .harmonisation import Harmonised
from .individuals import individual_values
from .measures import Kind, Measures, labels_of
from .screening import screen
from .study import Study
from .voxelwise import Voxelwise

#: The report draws this many regions, of a study that has no tracts. Chosen by hand.
_MOST_DRAWN = 30


@dataclass(frozen=True, eq=False)
class Analyses:
    """A study's requested group analyses, checked and ready to run.

    ``chosen`` are the labels of the tracts from which a discriminant tells the groups apart.
    ``reference`` holds the reference scans' measures, ``individuals`` a row for each scan, measure
    and tract or region, and ``comparison`` the controls' reference ranges.
    """

    study: Study
    model: models.Model | None
    chosen: list[str]
    reference: dict[Kind, Measures]
    individuals: pd.DataFrame
    comparison: Comparison | None
    voxelwise: Voxelwise | None

    @classmethod
    def of(cls, study: Study) -> "Analyses":
        """Prepare a study's analyses. Any that cannot be done is refused before writing."""
        formula = study.settings.model
        individuals = individual_values(study)
        model = models.Model.of(study, formula) if formula else None
        return cls(
            study,
            model,
            comparisons.chosen_tracts(study),
            {kind: agreement.reference_measures(study, kind) for kind in Kind},
            individuals,
            Comparison.of(study, individuals),
            Voxelwise.of(study, model) if model and study.settings.voxelwise else None,
        )

    def run(
        self, left_out: Sequence[Standing], harmonised: Harmonised | None, messages: list[str]
    ) -> GroupResults:
        """Run the group analyses, and return the tables and the figures' data for the report.

        ``left_out`` are the scans that do not count, and ``messages`` is the list of warnings that
        the report will show.
        """
        study = self.study
        results = _overview(study, left_out, messages)
        results.smooth = list(harmonised.design.knots) if harmonised else []
        adjusted = harmonised.measures if harmonised else {}
        for kind, raw in study.measures.items():
            if raw.names:
                self._add_measures(results, raw, adjusted.get(kind))
        if study.group and len(areas := comparisons.discriminants(study, self.chosen)):
            results.tables["discriminant"] = areas
        if len(repeats := comparisons.retest_table(study)):
            results.tables["retest"] = repeats
        if self.model:
            _add_model(results, self.model, study, adjusted)
        self._add_people(results)
        return results

    def _add_people(self, results: GroupResults) -> None:
        """Add each scan's z-scores against controls, and each person's changes, to the results.

        A change is judged against the variance between repeated visits. That is the controls' if
        the norms hold it, and otherwise everyone's.
        """
        study = self.study
        comparison = self.comparison
        tables = results.tables
        if comparison:
            tables["deviations"] = comparison.table()
        if len(self.individuals) and len(visits := changes.by_visit(study, self.individuals)):
            if comparison and comparison.norms.repeats:
                usual = comparison.norms.repeats
                members = set(comparison.fitted.index)
            else:
                usual = changes.repeats(visits)
                members = set(visits.participant_id)
            if len(table := changes.change_table(visits, usual, members)):
                tables["changes"] = table
        labelled = (
            tables[name].assign(label=labels_of(tables[name]))
            if name in tables
            else pd.DataFrame()
            for name in ("deviations", "changes")
        )
        results.people = people_sections(*labelled)

    def _add_measures(
        self, results: GroupResults, raw: Measures, harmonised: Measures | None
    ) -> None:
        """Add the tests, site effects and agreement of the tracts or the regions to the results.

        Both kinds get the same tables. A study with no tracts is drawn by regions.
        """
        study = self.study
        tables = results.tables
        of_tracts = raw.kind is Kind.TRACT
        prefix = "" if of_tracts else "region_"
        versions = {"raw": raw} | ({"harmonised": harmonised} if harmonised else {})
        if harmonised:
            tables[f"{raw.kind}s_harmonised"] = sites.beside_raw(study, raw, harmonised)
        if study.group:
            name = "group_tests" if of_tracts else "region_tests"
            tables[name] = comparisons.group_tests(study, raw, harmonised)
        if several_sites := study.site and study.design_table(raw)[study.site].nunique() > 1:
            tables[f"{prefix}site_effects"] = sites.site_effects(study, versions)
        pairs = agreement.pair_up(raw, self.reference[raw.kind])
        if len(table := agreement.agreement_table(raw, pairs, study.settings.random_seed)):
            tables[f"{prefix}agreement"] = table
        if results.drawn:
            return
        for name in [name for name in ("fa", "md", "adc") if name in raw.names][:2]:
            values = raw.per_person([name])[name]
            results.drawn[name] = values if of_tracts else values.iloc[:, :_MOST_DRAWN]
            if several_sites:
                results.deviations[name] = sites.site_deviations(study, versions, name)
        results.pairs = {(p.measure, p.grid): (p.values, p.reference) for p in pairs}


def _overview(study: Study, left_out: Sequence[Standing], messages: list[str]) -> GroupResults:
    rows = [(each.scan.name, each.reason, each.state.value) for each in left_out]
    processed = [scan for scan in study.scans if scan.methods]
    return GroupResults(
        tables=screen(study)
        | {"left_out": pd.DataFrame(rows, columns=["scan", "reason", "state"])},
        warnings=messages,
        cards=list(_cards(study, left_out)),
        participants=study.participants,
        site=study.site,
        group=study.group,
        covariates=study.covariates,
        harmonisation=study.settings.harmonise,
        reference_site=study.settings.reference_site,
        saved_model=bool(study.settings.harmonisation_model),
        processing=Counter((s.record.protocol, ", ".join(s.methods)) for s in processed),
        version=versions()["ulfdmri"],
        records=[scan.record for scan in processed],
        pooled=is_pooled(study.settings.output_dir),
    )


def _cards(study: Study, left_out: Sequence[Standing]) -> Iterator[Card]:
    """Yield each scan's card for the group report: its verdict, reason and thumbnail.

    Failed and excluded scans get one too, so that an exclusion list saved from the report still
    has the scans that were excluded before.
    """

    def card(scan: ScanId, verdict: str, reason: str) -> Card:
        figures = study.settings.output_dir / scan.subject / "figures"
        return Card(scan, verdict, reason, figures / FIGURE.of(scan.name, desc="thumbnail"))

    yield from (card(scan.id, scan.verdict or "unrated", scan.reason) for scan in study.scans)
    for each in left_out:
        if each.state is State.EXCLUDED:
            yield card(each.scan, "excluded", each.reason)
        elif each.state in (State.REFUSED, State.FAILED):
            yield Card(each.scan, "fail", each.reason)


def _add_model(
    results: GroupResults, model: models.Model, study: Study, harmonised: Mapping[Kind, Measures]
) -> None:
    parts = [each for each in {**study.measures, **harmonised}.values() if each.names]
    tests = results.tables["model_tests"] = models.model_tests(model, parts)
    along = pd.DataFrame()
    if study.settings.permutations and model.terms_of_interest:
        along = models.profile_tests(model, study)
    if len(along):
        results.tables["model_profiles"] = along
        along = along.assign(label=labels_of(along))
    values = pd.concat([model.by_visit(part, part.names) for part in parts], axis=1)
    results.model = ModelResults(
        formula=str(model.formula),
        terms=model.terms_of_interest,
        repeats=model.repeats,
        harmonised=bool(harmonised),
        permutations=study.settings.permutations,
        tests=tests.assign(label=labels_of(tests)),
        along=along,
        values=values.loc[:, ~values.columns.duplicated()],
        visits=pd.DataFrame(
            {
                "person": model.visits.participant_id,
                "time": model.visits.get(model.time),
                "group": model.visits.get(model.grouping, "all"),
            }
        ),
        time_name=model.time,
    )
