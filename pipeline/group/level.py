"""The group level: gather, check, harmonise, test, report."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from ...algorithms.errors import listed, warn
from ...algorithms.numerics.threads import limit_threads
from ...outputs.names import GROUP_REPORT, GROUP_TABLES
from ...reports.group.page import Findings, group_page
from ..bids.dataset import find_series
from ..bids.derivatives import Derivatives
from ..bids.provenance import versions
from ..console.guard import showing_warnings
from ..console.status import Refusal, Status
from ..console.terminal import Terminal
from ..execution.resources import granted_cores
from . import agreement, comparisons, harmonisation, sites
from .folder import replacing, write_tables
from .outputs import Outputs, gather, per_person
from .screening import screen
from .study import Study


def run_group(args: Namespace, terminal: Terminal) -> Status:
    limit_threads(min(args.nprocs or granted_cores(), granted_cores()))
    root = args.output_dir.resolve()
    Derivatives(root).check()
    with _collected_warnings(terminal) as warned:
        outputs, saved = _gather(args, root), harmonisation.saved_model(args)
        study = Study.of(outputs.scans, args, saved.design if saved else None)
        harmonise = harmonisation.prepare(study, args, saved, terminal)
        labels = comparisons.chosen_tracts(study, args.discriminant_tracts)
        reference = agreement.reference_tracts(study, args.reference, root)
        terminal.say(f"Scans: {len(study.scans)}. Subjects: {len(study.facts)}.")
        if args.dry_run:
            terminal.say(f"Dry run: nothing was written. Harmonisation: {args.harmonise}.")
        else:
            with replacing(root) as staging:
                harmonised = harmonise(staging / "group") if harmonise else None
                findings = _overview(study, outputs, args, warned)
                _add_sites(findings, study, harmonised)
                _add_groups(findings, study, harmonised, labels, args.random_seed)
                _add_agreement(findings, study, reference, args.random_seed)
                write_tables(findings.tables, staging / "group")
                page = group_page(findings, GROUP_TABLES)
                (staging / GROUP_REPORT).write_text(page, encoding="utf-8")
            terminal.say(f"Report: {root / GROUP_REPORT}")
    return Status.UNUSABLE_INPUT if outputs.damaged else Status.DONE


def _gather(args: Namespace, root: Path) -> Outputs:
    if not args.bids_dir.is_dir():
        message = f"{args.bids_dir}: there is no such folder. Check the path."
        raise Refusal(Status.NOTHING_MATCHED, message)
    only = None
    if args.bids_filter_file:
        only = {
            series.name for series in find_series(args.bids_dir, (), (), args.bids_filter_file)
        }
    outputs = gather(root, args.bids_dir, args.participant_label, args.session_label, only)
    for reason in dict.fromkeys(outputs.left_out.values()):
        names = [name for name, why in outputs.left_out.items() if why == reason]
        warn(f"Left out: {listed(names)}. {reason}")
    return outputs


def _overview(study: Study, outputs: Outputs, args: Namespace, warned: list[str]) -> Findings:
    left_out = pd.DataFrame(outputs.left_out.items(), columns=["scan", "reason"])
    shown = [name for name in ("fa", "md") if name in study.measures]
    return Findings(
        tables=screen(study) | {"left_out": left_out},
        warnings=warned,
        facts=study.facts,
        site=study.site,
        group=study.group,
        kept=study.kept,
        harmonisation=args.harmonise,
        reference_site=args.reference_site,
        saved_model=bool(args.harmonisation_model),
        processing=Counter((scan.protocol, scan.methods) for scan in study.scans if scan.methods),
        tracts={name: per_person(study.tracts, [name])[name] for name in shown},
        version=versions()["ulfdmri"],
    )


def _add_sites(findings: Findings, study: Study, harmonised: pd.DataFrame | None) -> None:
    tables = {"raw": study.tracts}
    if harmonised is not None:
        tables["harmonised"] = harmonised
        findings.tables["tracts_harmonised"] = sites.beside_raw(study, harmonised)
    if study.site and study.measures and study.design_facts[study.site].nunique() > 1:
        findings.tables["site_effects"] = sites.site_effects(study, tables)
        findings.deviations = {
            measure: {name: sites.site_deviations(study, tables[name], measure) for name in tables}
            for measure in findings.tracts
        }


def _add_groups(
    findings: Findings, study: Study, harmonised: pd.DataFrame | None, labels: list[str], seed: int
) -> None:
    if study.group and study.measures:
        findings.tables["group_tests"] = comparisons.group_tests(study, harmonised)
        if len(areas := comparisons.discriminants(study, labels, seed)):
            findings.tables["discriminant"] = areas


def _add_agreement(findings: Findings, study: Study, reference: pd.DataFrame, seed: int) -> None:
    if pairs := agreement.pair_up(study, reference):
        findings.pairs = {(p.measure, p.grid): (p.values, p.reference) for p in pairs}
        if len(table := agreement.agreement_table(study, pairs, seed)):
            findings.tables["agreement"] = table


@contextmanager
def _collected_warnings(terminal: Terminal) -> Iterator[list[str]]:
    """Each warning is shown at once, and kept for the report."""
    warned: list[str] = []

    def tell(message: str) -> None:
        if message not in warned:
            warned.append(message)
            terminal.warn(message)

    with showing_warnings(tell):
        yield warned
