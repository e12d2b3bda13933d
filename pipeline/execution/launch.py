"""Starting a worker, and following it to its end."""

import json
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...algorithms.errors import ProcessingError
from ...outputs.record import STEP_FILE, ProcessingRecord
from ...workflows.plan import Plan
from .plugin import Plugin

LOG_FILE = "worker.log"


@dataclass(frozen=True)
class WorkerConfig:
    """All that a worker needs. ``folder`` is the scan's own work folder."""

    plan: Plan
    code: str
    folder: Path
    threads: int
    plugin: Plugin
    show_log: bool


class Worker:
    """One run of a scan's workflow, in a process group of its own.

    ``warnings`` tell of batch jobs that it may have left behind.
    """

    def __init__(self, config: WorkerConfig) -> None:
        self.config = config
        self.warnings: list[str] = []
        scratch = config.folder / "tmp"
        scratch.mkdir(parents=True, exist_ok=True)
        self._events, writer = os.pipe()
        with (config.folder / LOG_FILE).open("w") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.worker", str(writer)],
                stdin=subprocess.PIPE,
                stdout=None if config.show_log else log,
                stderr=subprocess.STDOUT,
                pass_fds=[writer],
                start_new_session=True,
                env=_environment(scratch),
            )
        os.close(writer)

    def follow(
        self, on_step: Callable[[Path, float, str], None]
    ) -> tuple[list[Path], ProcessingRecord]:
        """The folders of the steps that finished, and a record of the failure, if any.

        ``on_step`` hears of each step's folder as it starts, of the share of steps done, and of
        whatever a long step tells of its progress.
        """
        planned: list[Path] = []
        finished: set[Path] = set()
        current, last = None, {}
        for last in self._listen():
            if last["state"] == "planned":
                planned = list(map(Path, last["folders"]))
            elif last["state"] == "start":
                current = Path(last["folder"])
                on_step(current, len(finished) / len(planned), "")
            elif last["state"] == "busy" and current:
                on_step(current, len(finished) / len(planned), last["detail"])
            elif last["state"] == "end":
                finished.add(Path(last["folder"]))
                current = None
            elif last["state"] == "warning":
                self.warnings.append(last["message"])
        if last.get("state") != "done":
            outcome = self._failure(current, last)
        else:
            outcome = ProcessingRecord()
            if left := [folder.name for folder in planned if folder not in finished]:
                cause = (
                    f"The {self.config.plugin.name} plugin returned before step {left[0]} ended"
                )
                outcome.fail(ProcessingError(f"{cause}. Use another plugin, or none."))
        return [folder for folder in planned if folder in finished], outcome

    def stop(self) -> None:
        """End the worker at once, or as soon as it has cancelled its batch jobs."""
        if self.config.plugin.scheduler:
            self._process.terminate()
        else:
            self._kill()

    def _kill(self) -> None:
        if self._process.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)

    def _listen(self) -> Iterator[dict[str, Any]]:
        assert self._process.stdin
        with suppress(BrokenPipeError), self._process, os.fdopen(self._events) as events:
            try:
                self._process.stdin.write(pickle.dumps(self.config))
                self._process.stdin.flush()
                yield from (json.loads(line) for line in events if line.endswith("\n"))
            finally:
                self._kill()

    def _failure(self, step: Path | None, last: dict[str, Any]) -> ProcessingRecord:
        record = ProcessingRecord(**last.get("record", {}))
        if not record.failure:
            code = self._process.returncode
            cause = (
                "was killed, most likely for lack of memory. Grant more, or lower --nprocs"
                if code == -signal.SIGKILL
                else f"ended with status {code}"
            )
            record.fail(ProcessingError(f"The worker {cause}."))
        elif step:
            # Nipype passes on only a traceback, so the step's own record says more.
            with suppress(OSError, ValueError):
                own = ProcessingRecord.load(step / STEP_FILE)
                if own.failure:
                    record = ProcessingRecord(
                        warnings=own.warnings,
                        failure=own.failure,
                        failure_kind=own.failure_kind,
                    )
        if step:
            record.failure = (
                f"In step {step.name} of the {step.parent.name} stage: {record.failure}"
            )
        return record


def _environment(scratch: Path) -> dict[str, str]:
    """No telemetry, and no writes outside the work folder except to a home that allows them."""
    environment = {"NIPYPE_NO_ET": "1", "NO_ET": "1", "MPLBACKEND": "Agg", "TMPDIR": str(scratch)}
    # Nipype's batch plugins name their jobs after it.
    defaults = {"LOGNAME": os.environ.get("USER", "ulfdmri")}
    if not os.access(os.path.expanduser("~"), os.W_OK):  # noqa: PTH111 (Path.home may raise)
        defaults |= {"MPLCONFIGDIR": str(scratch), "XDG_CACHE_HOME": str(scratch)}
    return defaults | dict(os.environ) | environment
