"""The group level: gather, check, harmonise, test, report."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...algorithms.errors import ScanWarning, handling_warnings, listed, warn
from ...algorithms.numerics.threads import limit_threads
from ...outputs.names import CONNECTOMES, GROUP_REPORT, GROUP_TABLES
from ...reports.group.page import group_page
from ..bids.dataset import find_series
from ..bids.derivatives import Derivatives
from ..bids.grouping import combined
from ..console.status import Refusal, Status
from ..console.terminal import Terminal
from ..execution.resources import granted_cores
from . import agreement, comparisons, harmonisation, models
from .analyses import analyse
from .connectomes import gather_connectomes
from .folder import staged_group_folder, write_tables
from .outputs import Outputs, gather
from .study import Study


def run_group(args: Namespace, terminal: Terminal) -> Status:
    """Write the group tables and report from the finished scans. Returns the exit status."""
    limit_threads(min(args.nprocs or granted_cores(), granted_cores()))
    root = args.output_dir.resolve()
    Derivatives(root).check()
    with _collected_warnings(terminal) as messages:
        outputs, saved = _gather(args, root), harmonisation.saved_model(args)
        study = Study.of(outputs.scans, args, saved.design if saved else None)
        model = args.model and models.Model.of(study, args.model)
        harmonise = harmonisation.prepare(study, args, saved, terminal)
        labels = comparisons.chosen_tracts(study, args.discriminant_tracts)
        reference = agreement.reference_tracts(study, args.reference, root)
        terminal.say(f"Scans: {len(study.scans)}. Subjects: {len(study.participants)}.")
        if args.dry_run:
            terminal.say(f"Dry run: nothing was written. Harmonisation: {args.harmonise}.")
        else:
            with staged_group_folder(root) as staging:
                harmonised = harmonise(staging / "group") if harmonise else None
                results = analyse(
                    study, outputs, harmonised, model, labels, reference, args, messages
                )
                results.connectomes = gather_connectomes(
                    study.scans, staging / "group" / CONNECTOMES
                )
                write_tables(results.tables, staging / "group")
                page = group_page(results, GROUP_TABLES)
                (staging / GROUP_REPORT).write_text(page, encoding="utf-8")
            terminal.say(f"Report: {root / GROUP_REPORT}")
    return Status.UNUSABLE_INPUT if outputs.damaged else Status.DONE


def _gather(args: Namespace, root: Path) -> Outputs:
    if not args.bids_dir.is_dir():
        message = f"{args.bids_dir}: there is no such folder. Check the path."
        raise Refusal(Status.NOTHING_MATCHED, message)
    only = None
    if args.bids_filter_file:
        found = find_series(args.bids_dir, (), (), args.bids_filter_file)
        only = {series.name for series in (*found, *combined(found))}
    outputs = gather(
        root, args.bids_dir, args.participant_label, args.session_label, only, args.exclude_scans
    )
    for reason in dict.fromkeys(outputs.left_out.values()):
        names = [name for name, why in outputs.left_out.items() if why == reason]
        warn(f"Left out: {listed(names)}. {reason}")
    if failing := [scan.name for scan in outputs.scans if scan.verdict == "fail"]:
        warn(
            f"These scans have the verdict fail, and are in the statistics: {listed(failing)}. "
            "Leave them out with --exclude-scans."
        )
    return outputs


@contextmanager
def _collected_warnings(terminal: Terminal) -> Iterator[list[str]]:
    """Each warning is shown at once, and kept for the report."""
    messages: list[str] = []

    def emit(warning: ScanWarning) -> None:
        if (message := str(warning)) not in messages:
            messages.append(message)
            terminal.warn(message)

    with handling_warnings(emit):
        yield messages
