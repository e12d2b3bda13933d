"""All analyses of a study, as the tables and the figures' data of its report."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...outputs.names import FIGURE
from ...reports.group.model_section import ModelResults
from ...reports.group.page import Card, GroupResults
from ..bids.provenance import versions
from . import agreement, comparisons, models, sites
from .exclusions import EXCLUDED
from .harmonisation import Harmonised
from .outputs import FAILED, Outputs, per_person, tract_labels
from .screening import screen
from .study import Study

#: The report draws this many regions, of a study that has no tracts. Chosen by hand.
_MOST_DRAWN = 30


def analyse(
    study: Study,
    outputs: Outputs,
    harmonised: Harmonised | None,
    model: models.Model | None,
    labels: list[str],
    reference: pd.DataFrame,
    args: Namespace,
    messages: list[str],
) -> GroupResults:
    """``labels`` are the discriminant's tracts, and ``messages`` collects the warnings."""
    results = _overview(study, outputs, args, messages)
    tracts, regions = (harmonised.tracts, harmonised.regions) if harmonised else (None, None)
    results.smooth = list(harmonised.design.knots) if harmonised else []
    _add_sites(results, study, tracts)
    _add_groups(results, study, tracts, labels, args.random_seed)
    _add_agreement(results, study, reference, args.random_seed)
    _add_regions(results, study.of_regions, regions, args)
    if len(repeats := comparisons.retest_table(study)):
        results.tables["retest"] = repeats
    if model:
        _add_model(results, model, study, (tracts, regions), args)
    return results


def _overview(
    study: Study, outputs: Outputs, args: Namespace, messages: list[str]
) -> GroupResults:
    left_out = pd.DataFrame(outputs.left_out.items(), columns=["scan", "reason"])
    shown = [name for name in ("fa", "md") if name in study.measures]
    return GroupResults(
        tables=screen(study) | {"left_out": left_out},
        warnings=messages,
        cards=_cards(outputs, args.output_dir),
        participants=study.participants,
        site=study.site,
        group=study.group,
        covariates=study.covariates,
        harmonisation=args.harmonise,
        reference_site=args.reference_site,
        saved_model=bool(args.harmonisation_model),
        processing=Counter((scan.protocol, scan.methods) for scan in study.scans if scan.methods),
        tracts={name: per_person(study.tracts, [name])[name] for name in shown},
        version=versions()["ulfdmri"],
    )


def _cards(outputs: Outputs, root: Path) -> list[Card]:
    """Failed and excluded scans are shown too, so that a saved list keeps the earlier marks."""

    def picture(scan: str) -> Path:
        return root / scan.split("_")[0] / "figures" / FIGURE.of(scan, desc="thumbnail")

    cards = [
        Card(scan.name, scan.verdict or "unrated", scan.reason, picture(scan.name))
        for scan in outputs.scans
    ]
    for name, why in outputs.left_out.items():
        if why == EXCLUDED:
            cards.append(Card(name, "excluded", why, picture(name), excluded=True))
        elif why.startswith(FAILED):
            cards.append(Card(name, "fail", why))
    return cards


def _add_sites(results: GroupResults, study: Study, harmonised: pd.DataFrame | None) -> None:
    tables = {"raw": study.tracts}
    if harmonised is not None:
        tables["harmonised"] = harmonised
        results.tables["tracts_harmonised"] = sites.beside_raw(study, harmonised)
    if study.site and study.measures and study.design_table[study.site].nunique() > 1:
        results.tables["site_effects"] = sites.site_effects(study, tables)
        results.deviations = _deviations(study, tables, results.tracts)


def _add_groups(
    results: GroupResults,
    study: Study,
    harmonised: pd.DataFrame | None,
    labels: list[str],
    seed: int,
) -> None:
    if study.group and study.measures:
        results.tables["group_tests"] = comparisons.group_tests(study, harmonised)
        if len(areas := comparisons.discriminants(study, labels, seed)):
            results.tables["discriminant"] = areas


def _add_agreement(
    results: GroupResults, study: Study, reference: pd.DataFrame, seed: int
) -> None:
    if pairs := agreement.pair_up(study, reference):
        results.pairs = {(p.measure, p.grid): (p.values, p.reference) for p in pairs}
        if len(table := agreement.agreement_table(study, pairs, seed)):
            results.tables["agreement"] = table


def _add_regions(
    results: GroupResults, study: Study, harmonised: pd.DataFrame | None, args: Namespace
) -> None:
    """The same analyses as of the tracts. A study with no tracts is drawn by its regions."""
    if not study.measures:
        return
    tables, versions = results.tables, {"raw": study.tracts}
    if harmonised is not None:
        versions["harmonised"] = harmonised
        tables["regions_harmonised"] = sites.beside_raw(study, harmonised)
    alone = not results.tracts
    if alone:
        shown = [name for name in ("fa", "md", "adc") if name in study.measures][:2]
        results.tracts = {
            name: per_person(study.tracts, [name])[name].iloc[:, :_MOST_DRAWN] for name in shown
        }
    if study.site and study.design_table[study.site].nunique() > 1:
        tables["region_site_effects"] = sites.site_effects(study, versions)
        if alone:
            results.deviations = _deviations(study, versions, results.tracts)
    if study.group:
        tables["region_tests"] = comparisons.group_tests(study, harmonised)
    pairs = agreement.pair_up(study, agreement.reference_regions(study, args.reference))
    if len(table := agreement.agreement_table(study, pairs, args.random_seed) if pairs else []):
        tables["region_agreement"] = table
    if alone:
        results.pairs = {(p.measure, p.grid): (p.values, p.reference) for p in pairs}


def _add_model(
    results: GroupResults,
    model: models.Model,
    study: Study,
    harmonised: tuple[pd.DataFrame | None, pd.DataFrame | None],
    args: Namespace,
) -> None:
    parts = [
        part if table is None else replace(part, tracts=table)
        for part, table in zip((study, study.of_regions), harmonised, strict=True)
    ]
    tests = results.tables["model_tests"] = models.model_tests(model, *parts)
    along = pd.DataFrame()
    if args.permutations and model.terms_of_interest:
        along = models.profile_tests(model, study, args.permutations, args.random_seed)
    if len(along):
        results.tables["model_profiles"] = along
        along = along.assign(label=tract_labels(along))
    values = pd.concat(
        [model.by_visit(part.tracts, part.measures) for part in parts if part.measures], axis=1
    )
    time, group = model.time, model.grouping
    results.model = ModelResults(
        formula=str(model.formula),
        terms=model.terms_of_interest,
        repeats=model.repeats,
        harmonised=any(table is not None for table in harmonised),
        permutations=args.permutations,
        tests=tests.assign(label=tract_labels(tests)),
        along=along,
        values=values.loc[:, ~values.columns.duplicated()],
        visits=pd.DataFrame(
            {
                "person": model.visits.participant_id,
                "time": model.visits.get(time),
                "group": model.visits.get(group, "all"),
            }
        ),
        time_name=time,
    )


def _deviations(
    study: Study, versions: dict[str, pd.DataFrame], measures: Iterable[str]
) -> dict[str, dict[str, dict[str, np.ndarray]]]:
    return {
        measure: {
            name: sites.site_deviations(study, table, measure) for name, table in versions.items()
        }
        for measure in measures
    }
