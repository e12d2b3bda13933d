"""The group level: gather, check, harmonise, test, report."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from ...algorithms.errors import ScanWarning, handling_warnings, listed
from ...algorithms.numerics.threads import limit_threads
from ...outputs.names import (
    CONNECTOMES,
    GROUP_FIGURES,
    GROUP_REPORT,
    GROUP_TABLES,
    NORMS,
    VOXELWISE,
)
from ...reports.group.page import group_page
from ..bids.dataset import find_series
from ..bids.derivatives import Derivatives
from ..bids.grouping import combined
from ..console.status import Refusal, Status
from ..console.terminal import Terminal
from ..execution.resources import granted_cores
from . import harmonisation
from .analyses import Analyses
from .cautions import warn_of_study
from .connectomes import gather_connectomes
from .folder import staged_group_folder, write_tables
from .outputs import Outputs, gather, warn_of_left_out
from .settings import GroupSettings
from .study import Study


def run_group(args: Namespace, terminal: Terminal) -> Status:
    """Write the group tables and report from the finished scans. Returns the exit status."""
    limit_threads(min(args.nprocs or granted_cores(), granted_cores()))
    settings = GroupSettings.of(args)
    root = settings.output_dir.resolve()
    Derivatives(root).check()
    with _collected_warnings(terminal) as messages:
        outputs = _gather(settings)
        saved = harmonisation.saved_model(settings)
        study = Study.of(outputs.scans, settings, saved.design if saved else None)
        warn_of_study(study)
        analyses = Analyses.of(study)
        harmonise = harmonisation.prepare(study, saved, terminal)
        terminal.say(f"Scans: {len(study.scans)}. Subjects: {len(study.participants)}.")
        if doubtful := [scan.name for scan in study.scans if scan.verdict == "check"]:
            terminal.say(
                f"These have the verdict check, and are in the statistics: {listed(doubtful)}."
            )
        if args.dry_run:
            terminal.say(f"Dry run: nothing was written. Harmonisation: {settings.harmonise}.")
        else:
            with staged_group_folder(root) as staging:
                folder = staging / "group"
                harmonised = harmonise(folder) if harmonise else None
                results = analyses.run(outputs.left_out, harmonised, messages)
                results.connectomes = gather_connectomes(study, folder / CONNECTOMES)
                if analyses.voxelwise:
                    terminal.say(f"Testing each voxel, with {settings.permutations} permutations.")
                    found = analyses.voxelwise.run(folder / VOXELWISE)
                    results.voxel_maps, results.tables["model_clusters"] = found
                if settings.controls and analyses.comparison:
                    analyses.comparison.norms.save(folder / NORMS)
                write_tables(results.tables, folder)
                page = group_page(results, GROUP_TABLES, folder / GROUP_FIGURES)
                (staging / GROUP_REPORT).write_text(page, encoding="utf-8")
            terminal.say(f"Report: {root / GROUP_REPORT}")
    return Status.UNUSABLE_INPUT if outputs.damaged else Status.DONE


def _gather(settings: GroupSettings) -> Outputs:
    if not settings.bids_dir.is_dir():
        message = f"{settings.bids_dir}: there is no such folder. Check the path."
        raise Refusal(Status.NOTHING_MATCHED, message)
    only = None
    if settings.bids_filter_file:
        found = find_series(settings.bids_dir, (), (), settings.bids_filter_file)
        only = {series.name for series in (*found, *combined(found))}
    selection = settings.participant_label, settings.session_label, only, settings.exclude_scans
    outputs = gather(settings.output_dir.resolve(), settings.bids_dir, *selection)
    warn_of_left_out(outputs)
    return outputs


@contextmanager
def _collected_warnings(terminal: Terminal) -> Iterator[list[str]]:
    """Yield a list that collects the block's warnings for the report. Each is printed at once."""
    messages: list[str] = []

    def emit(warning: ScanWarning) -> None:
        if (message := str(warning)) not in messages:
            messages.append(message)
            terminal.warn(message)

    with handling_warnings(emit):
        yield messages
