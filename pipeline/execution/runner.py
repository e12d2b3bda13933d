"""Running jobs side by side. One that fails leaves the others to finish."""

import shutil
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ...algorithms.errors import InputError
from ...outputs.record import ProcessingRecord
from ..bids.derivatives import Derivatives
from ..bids.provenance import code_digest
from ..console.terminal import Terminal
from .job import Job
from .launch import LOG_FILE, Worker, WorkerConfig
from .resources import Allocation


class _Stopped(Exception):
    """The command was interrupted."""


@dataclass
class Runner:
    """Runs jobs in workers, each in a folder below ``work``, and publishes their results.

    A scan's work folder is deleted when it succeeds, unless ``keep_work`` is set.
    """

    derivatives: Derivatives
    work: Path
    keep_work: bool
    allocation: Allocation
    plugin: dict[str, Any]
    terminal: Terminal
    _workers: set[Worker] = field(default_factory=set, init=False)
    _stop: threading.Event = field(default_factory=threading.Event, init=False)

    def run(self, jobs: Sequence[Job]) -> list[ProcessingRecord]:
        """Each job's record. An interruption kills the workers at once, and publishes nothing."""
        with ThreadPoolExecutor(self.allocation.scans) as pool:
            try:
                return list(pool.map(self._run_job, jobs))
            finally:
                self._stop.set()
                for worker in list(self._workers):
                    worker.kill()

    def _run_job(self, job: Job) -> ProcessingRecord:
        name = job.series.name
        try:
            with self._claimed(name) as folder:
                if not (reason := self.derivatives.why_process(job.series, job.record)):
                    self.terminal.up_to_date(name)
                    return self.derivatives.record(job.series)
                self.terminal.started(job.record, reason)
                record = self._process(job, folder)
                if not record.failure and not self.keep_work:
                    shutil.rmtree(folder)
        except (OSError, InputError) as error:
            record = ProcessingRecord(scan=name)
            record.fail(error)
        self.terminal.finished(record, self.work / name / LOG_FILE)
        return record

    def _process(self, job: Job, folder: Path) -> ProcessingRecord:
        show_log = self.terminal.verbosity > 1
        worker = Worker(
            WorkerConfig(
                job.plan, code_digest(), folder, self.allocation.threads, self.plugin, show_log
            )
        )
        self._workers.add(worker)
        if self._stop.is_set():
            worker.kill()
        steps, outcome = worker.follow(
            lambda step, done, detail: self.terminal.step(
                job.series.name, step.parent.name, step.name, done, detail
            )
        )
        self._workers.discard(worker)
        if self._stop.is_set():
            raise _Stopped
        return self.derivatives.publish(job.series, job.record, steps, outcome)

    @contextmanager
    def _claimed(self, name: str) -> Iterator[Path]:
        """The scan's work folder, once no other command is using it."""
        self.work.mkdir(parents=True, exist_ok=True)
        lock, announced = FileLock(self.work / f".{name}.lock"), False
        while not lock.is_locked:
            if self._stop.is_set():
                raise _Stopped
            with suppress(Timeout):
                lock.acquire(timeout=0.5)
            if not lock.is_locked and not announced:
                self.terminal.say(f"{name}: waiting for another command that is processing it")
                announced = True
        try:
            yield self.work / name
        finally:
            lock.release()
