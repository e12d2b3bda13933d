"""Starting a worker, and following it to its end."""

import json
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...algorithms.errors import ProcessingError
from ...algorithms.numerics.threads import LIBRARY_SETTINGS
from ...outputs.record import STEP_FILE, ProcessingRecord

# A worker is started before its parent loads anything slow.
if TYPE_CHECKING:
    from ...workflows.plan import Plan
    from .plugin import Plugin

#: In a scan's work folder.
LOG_FILE, SCRATCH = "worker.log", "tmp"


@dataclass(frozen=True)
class WorkerConfig:
    """All that a worker process needs to run one scan's workflow.

    ``code`` is the digest of the software, and ``folder`` the scan's own work folder. With
    ``show_log``, the worker's output goes to the console and not to its log file.
    """

    plan: "Plan"
    code: str
    folder: Path
    threads: int
    plugin: "Plugin"
    show_log: bool


class Worker:
    """A process, in a group of its own, that runs the workflows of scans one after another.

    It loads its libraries as soon as it is made, and ends at the first failure. ``warnings`` tell
    of batch jobs that its last scan may have left behind.
    """

    def __init__(self) -> None:
        self.config: WorkerConfig | None = None
        self.warnings: list[str] = []
        reader, writer = os.pipe()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.worker", str(writer)],
            stdin=subprocess.PIPE,
            pass_fds=[writer],
            start_new_session=True,
            env=_environment(),
        )
        os.close(writer)
        self._events = os.fdopen(reader)

    @property
    def is_alive(self) -> bool:
        """Whether the worker's process is still running, and so can take another scan."""
        return self._process.poll() is None

    def follow(
        self, config: WorkerConfig, on_step: Callable[[Path, float, str], None]
    ) -> tuple[list[Path], ProcessingRecord]:
        """Run a scan in this worker, and return its finished steps' folders and an outcome record.

        The record holds any failure. ``on_step`` is called as a step starts or reports progress,
        with its folder, the share of steps done (0 to 1), and the progress as text.
        """
        self.config = config
        self.warnings = []
        planned: list[Path] = []
        finished: set[Path] = set()
        current = None
        last = {}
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
                cause = f"The {config.plugin.name} plugin returned before step {left[0]} ended"
                outcome.fail(ProcessingError(f"{cause}. Use another plugin, or none."))
        return [folder for folder in planned if folder in finished], outcome

    def stop(self) -> None:
        """End the worker at once, or as soon as it has cancelled its batch jobs."""
        if self.config and self.config.plugin.scheduler:
            self._process.terminate()
        else:
            self._kill()

    def close(self) -> None:
        """End the worker, and wait until it is gone."""
        self._kill()
        self._process.wait()
        self._events.close()
        assert self._process.stdin
        with suppress(BrokenPipeError):
            self._process.stdin.close()

    def _kill(self) -> None:
        if self._process.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)

    def _listen(self) -> Iterator[dict[str, Any]]:
        assert self._process.stdin and self.config
        (self.config.folder / SCRATCH).mkdir(parents=True, exist_ok=True)
        (self.config.folder / LOG_FILE).write_text("")
        reusable = False
        try:
            with suppress(BrokenPipeError):
                self._process.stdin.write(pickle.dumps(self.config))
                self._process.stdin.flush()
            for event in (json.loads(line) for line in self._events if line.endswith("\n")):
                reusable = event["state"] == "done" and self.config.plugin.leaves_worker_clean
                yield event
                if reusable:
                    return
        finally:
            if not reusable:
                self.close()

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
                        severities=own.severities,
                        steps=own.steps,
                        failure=own.failure,
                        failure_kind=own.failure_kind,
                    )
        if step:
            record.failure = (
                f"In step {step.name} of the {step.parent.name} stage: {record.failure}"
            )
        return record


@contextmanager
def idle_workers(count: int) -> Iterator[list[Worker]]:
    """Start ``count`` workers, which load their libraries meanwhile, and yield their list.

    All workers that are in the list when the block ends are closed.
    """
    idle = [Worker() for _ in range(count)]
    try:
        yield idle
    finally:
        for worker in idle:
            worker.close()


def _environment() -> dict[str, str]:
    """A worker's environment variables: this process's, with telemetry and windows turned off."""
    environment = {"NIPYPE_NO_ET": "1", "NO_ET": "1", "MPLBACKEND": "Agg"}
    # Nipype's batch plugins name their jobs after it.
    defaults = {"LOGNAME": os.environ.get("USER", "ulfdmri"), **LIBRARY_SETTINGS}
    return defaults | dict(os.environ) | environment
