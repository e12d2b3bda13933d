"""The participant level: find, check, plan, run, sum up."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from ...algorithms.dwi.weighting import TableOptions
from ...algorithms.learning.devices import check_device
from ...algorithms.numerics.memory import release_memory
from ...outputs.record import ProcessingRecord
from ..bids.dataset import find_series
from ..bids.derivatives import Derivatives
from ..bids.grouping import combined
from ..console.status import Status
from ..console.terminal import Terminal
from ..execution.job import Job
from ..execution.launch import Worker
from ..execution.plugin import Plugin, read_plugin
from ..execution.resources import allocate, gigabytes_needed, granted_gigabytes
from ..execution.runner import Runner
from .planning import PlannedJobs, plan_series
from .user_files import resolve_settings

#: The first kind of failure here that occurred gives the exit status.
_STATUSES = {
    "output": Status.CANNOT_WRITE,
    "processing": Status.FAILED,
    "input": Status.UNUSABLE_INPUT,
}


def run_participants(args: Namespace, terminal: Terminal, idle: list[Worker]) -> Status:
    """Process the selected scans, or print their plans in a dry run. Returns the exit status.

    Worker processes are taken from ``idle``, and are left there for the caller to close.
    """
    derivatives = Derivatives(args.output_dir.resolve())
    derivatives.check()
    plugin = read_plugin(args.use_plugin)
    plugin.check_work_folder(_work_folder(args))
    if not plugin.scheduler:
        check_device(args.device)
    planned = plan_jobs(args, terminal)
    records = []
    if args.dry_run:
        for job in planned.jobs:
            reason = derivatives.why_process(job.series, job.record)
            terminal.plan(job.record, reason, derivatives.stages_lost(job.series, job.record))
            for warning in job.record.warnings:
                terminal.warn(f"{job.record.scan}: {warning}")
        terminal.say(
            f"Dry run: {len(planned.jobs)} scan{'s' * (len(planned.jobs) != 1)} would run through "
            f"the {args.stop_after} stage."
        )
    else:
        if planned.jobs:
            records = _run(planned.jobs, args, derivatives, plugin, terminal, idle)
        # Refusals alone do not begin an output dataset.
        for series, error in planned.refused if derivatives.exists else ():
            derivatives.refuse(series, error)
        scans = [job.series for job in planned.jobs] + [series for series, _ in planned.refused]
        subjects = dict.fromkeys(series.subject for series in scans)
        reports = [path for path in map(derivatives.report, subjects) if path.exists()]
        if not planned.jobs and not planned.refused:
            terminal.warn("No series has a weighted volume, so nothing was processed.")
            return Status.DONE
        terminal.summary(records, [series.name for series, _ in planned.refused], reports)
    kinds = {record.failure_kind for record in records} | {"input" for _ in planned.refused}
    return next((status for kind, status in _STATUSES.items() if kind in kinds), Status.DONE)


def plan_jobs(args: Namespace, terminal: Terminal) -> PlannedJobs:
    """Find, check and plan the selected scans, and print those that cannot be processed."""
    selection = args.participant_label, args.session_label, args.bids_filter_file
    options = TableOptions(args.b0_threshold, args.scale_b_values)
    found = find_series(args.bids_dir, *selection, options)
    settings, context = resolve_settings(args)
    if settings.combine_runs:
        found = combined(found)
    planned = plan_series(found, settings, context, not args.skip_bids_validation)
    for series in planned.skipped:
        terminal.say(f"{series.name}: skipped, as it has no weighted volume")
    for _, error in planned.refused:
        terminal.error(str(error))
    return planned


def _run(
    jobs: Sequence[Job],
    args: Namespace,
    derivatives: Derivatives,
    plugin: Plugin,
    terminal: Terminal,
    idle: list[Worker],
) -> list[ProcessingRecord]:
    needed = max(gigabytes_needed(job.plan) for job in jobs)
    if needed > (granted := args.mem or granted_gigabytes()):
        terminal.warn(f"A scan may need {needed:.1f} GB of memory, and there are {granted:.1f}.")
    threads = min(filter(None, (args.omp_nthreads, plugin.cores)), default=None)
    allocation = allocate(len(jobs), needed, args.nprocs, threads, args.mem)
    terminal.say(
        f"Scans: {len(jobs)}. At a time: {allocation.scans}. "
        f"Threads for each: {allocation.threads}."
    )
    derivatives.create()
    release_memory()
    work = _work_folder(args)
    keep_work = bool(args.work_dir) and not args.clean_workdir
    with terminal.progress:
        return Runner(derivatives, work, keep_work, allocation, plugin, terminal, idle).run(jobs)


def _work_folder(args: Namespace) -> Path:
    return (args.work_dir or args.output_dir / ".work").resolve()
