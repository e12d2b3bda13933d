"""What the user sees: bars on a terminal, and plain lines in a batch job's log."""

import io
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from ...algorithms.errors import ScanNote, ScanWarning, listed
from ...algorithms.progress import listening
from ...outputs.record import ProcessingRecord
from ...outputs.staleness import NEW
from ...outputs.verdict import verdict
from .plain_text import plain_spelling


class Terminal:
    """A command's console output. ``verbosity`` counts the ``-v`` flags."""

    def __init__(self, verbosity: int = 0) -> None:
        self.verbosity = verbosity
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                # A batch job's locale may lack a character of a message.
                stream.reconfigure(errors=plain_spelling())
        self._out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._err = Console(
            markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True
        )
        self._live = self._out.is_terminal and verbosity == 0
        self.progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(20),
            TimeElapsedColumn(),
            TextColumn("{task.fields[doing]}"),
            console=self._out,
            transient=True,
            disable=not self._live,
        )
        self._tasks: dict[str, TaskID] = {}
        self._stages: dict[str, str] = {}
        self._starts: dict[str, float] = {}
        self._planned_notes: dict[str, list[str]] = {}

    def say(self, text: str, style: str = "") -> None:
        """Print a line to standard output, in an optional Rich style."""
        self._out.print(text, style=style)

    def warn(self, text: str) -> None:
        """Print a warning: to standard error, or above the bars while they are shown."""
        self._problems.print(f"Warning: {text}", style="yellow")

    def tell(self, warning: ScanWarning) -> None:
        """Print an algorithm's warning, as a note if it is a `ScanNote` and else as a warning."""
        if isinstance(warning, ScanNote):
            self._problems.print(f"Note: {warning}")
        else:
            self.warn(str(warning))

    def error(self, text: str) -> None:
        """Print an error: to standard error, or above the bars while they are shown."""
        self._problems.print(f"Error: {text}", style="red")

    def plan(self, planned: ProcessingRecord, reason: str | None, lost: Sequence[str]) -> None:
        """Print a scan's methods, and the ``reason`` to compute it, which is None if up to date.

        ``lost`` are the stages whose stored results the run will remove.
        """
        lines = [f"  {c['step']:<25} {c['method']:<10} {c['reason']}" for c in planned.choices]
        lines += [f"  {note}" for note in planned.notes]
        if reason != NEW:
            lines.append(f"  To be computed again: {reason}." if reason else "  It is up to date.")
        if lost:
            lines.append(
                f"  It stops after {planned.stop_after}, so its earlier results of these stages "
                f"will be removed: {', '.join(lost)}."
            )
        self.say("\n".join([f"{planned.scan}: {planned.protocol}", *lines]))

    def started(self, planned: ProcessingRecord, reason: str, lost: Sequence[str]) -> None:
        """Print a scan's planned methods as its processing begins, and start its clock and bar.

        ``reason`` says why it is computed, and ``lost`` are the stages whose stored results the
        run will remove.
        """
        self.plan(planned, reason, lost)
        self._planned_notes[planned.scan] = list(planned.notes)
        self._starts[planned.scan] = time.monotonic()
        self._tasks[planned.scan] = self.progress.add_task(planned.scan, total=1, doing="starting")

    @contextmanager
    def showing_progress(self) -> Iterator[None]:
        """Within the block, show the progress of a single-step command on one line."""
        status = self._err.status("")

        def show(doing: str, done: int, total: int) -> None:
            if self._err.is_terminal:
                status.start()
                status.update(f"{doing}: {done} of {total}")
            elif done % max(total // 4, 1) == 0:
                self._err.print(f"{doing}: {done} of {total}")

        try:
            with listening(show):
                yield
        finally:
            status.stop()

    def step(self, scan: str, stage: str, step: str, done: float, detail: str = "") -> None:
        """Show a scan's current stage and step, on its progress bar or as a line of the log.

        ``done`` is the share of its steps finished, 0 to 1. Any ``detail`` replaces the step's
        name.
        """
        doing = f"{stage}: {detail or step.replace('_', ' ')}"
        self.progress.update(self._tasks[scan], completed=done, doing=doing)
        if not self._live and (self.verbosity or self._stages.get(scan) != stage):
            self.say(f"{scan}: [{self._elapsed(scan)}] {doing if self.verbosity else stage}")
        self._stages[scan] = stage

    def removed(self, scan: str, files: Sequence[str]) -> None:
        """Print the earlier output ``files`` of a scan that were removed after its new run."""
        if files:
            shown = listed([Path(name).name.removeprefix(f"{scan}_") for name in files], 4)
            self.say(f"{scan}: removed {len(files)} earlier files that this run lacks: {shown}")

    def up_to_date(self, scan: str) -> None:
        """Say that a scan needs no processing."""
        self.say(f"{scan}: up to date", "green")

    def finished(self, record: ProcessingRecord, log: Path) -> None:
        """Remove a scan's progress bar, and print its new notes, its warnings and its outcome.

        The path of the worker's ``log`` is shown if processing failed.
        """
        if record.scan in self._tasks:
            self.progress.remove_task(self._tasks.pop(record.scan))
        for note in record.notes:
            if note not in self._planned_notes.get(record.scan, ()):
                self.say(f"{record.scan}: {note}")
        for warning in record.warnings:
            self.warn(f"{record.scan}: {warning}")
        if record.failure:
            details = f"\n  Log: {log}" if record.failure_kind == "processing" else ""
            self.error(f"{record.scan}: {record.failure}{details}")
        else:
            self.say(f"{record.scan}: done in {self._elapsed(record.scan)}", "green")

    def summary(
        self, records: Sequence[ProcessingRecord], refused: Sequence[str], reports: Sequence[Path]
    ) -> None:
        """Print the count of finished scans, the names of those with problems, and the reports."""
        done = [record for record in records if not record.failure]
        self.say(f"\n{len(done)} of {len(records) + len(refused)} scans done.", "bold")
        lists = {
            "With warnings": [record.scan for record in done if record.warnings],
            "To check": [record.scan for record in done if verdict(record) == "check"],
            "Not to be used as they are": [
                record.scan for record in done if verdict(record) == "fail"
            ],
            "Failed": [record.scan for record in records if record.failure],
            "Refused": refused,
        }
        for label, names in lists.items():
            if names:
                self.say(f"{label}: {', '.join(names)}")
        for report in reports:
            self.say(f"Report: {report}")

    @property
    def _problems(self) -> Console:
        # Only the console that draws the bars can print above them.
        return self._out if self._live and self.progress.live.is_started else self._err

    def _elapsed(self, scan: str) -> str:
        return f"{time.monotonic() - self._starts[scan]:.0f} s"
