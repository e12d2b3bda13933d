"""Running jobs side by side. One that fails leaves the others to finish."""

import shutil
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ...algorithms.errors import InputError, ProcessingError
from ...outputs.record import ProcessingRecord
from ..bids.derivatives import Derivatives
from ..bids.locks import locked
from ..bids.provenance import code_digest
from ..console.terminal import Terminal
from .job import Job
from .launch import LOG_FILE, Worker, WorkerConfig
from .plugin import Plugin
from .resources import Allocation


class _Stopped(Exception):
    """Raised in a job's thread to end it, once the command has been interrupted."""


@dataclass
class Runner:
    """A runner of scans in worker processes, which stores their results in ``derivatives``.

    Each scan has a folder below ``work``, which is deleted when it succeeds unless ``keep_work``
    is set. Workers that wait for a scan are in ``idle``, and the caller closes them.
    """

    derivatives: Derivatives
    work: Path
    keep_work: bool
    allocation: Allocation
    plugin: Plugin
    terminal: Terminal
    idle: list[Worker]
    _workers: set[Worker] = field(default_factory=set, init=False)
    _stop: threading.Event = field(default_factory=threading.Event, init=False)

    def run(self, jobs: Sequence[Job]) -> list[ProcessingRecord]:
        """Process the scans side by side, and return each one's processing record.

        An interruption ends the workers, and stores nothing of the unfinished scans.
        """
        with ThreadPoolExecutor(self.allocation.scans) as pool:
            try:
                return list(pool.map(self._run_job, jobs))
            finally:
                self._stop.set()
                for worker in list(self._workers):
                    worker.stop()

    def _run_job(self, job: Job) -> ProcessingRecord:
        name = job.series.name
        folder, lock = self.work / name, self.work / f".{name}.lock"
        try:
            with locked(lock, name, while_waiting=self._heed_stop) as confirm:
                if not (reason := self.derivatives.why_process(job.series, job.record)):
                    self.terminal.up_to_date(name)
                    return self.derivatives.confirm(job.series)
                lost = self.derivatives.stages_lost(job.series, job.record)
                self.terminal.started(job.record, reason, lost)
                record = self._process(job, folder, confirm)
                if not record.failure and not self.keep_work:
                    shutil.rmtree(folder)
        except (OSError, InputError, ProcessingError) as error:
            record = ProcessingRecord(scan=name)
            record.fail(error)
        self.terminal.finished(record, folder / LOG_FILE)
        return record

    def _process(
        self, job: Job, folder: Path, confirm_lock: Callable[[], None]
    ) -> ProcessingRecord:
        show_log = self.terminal.verbosity > 1
        threads = self.allocation.threads
        worker = self._idle_worker()
        self._workers.add(worker)
        if self._stop.is_set():
            worker.stop()
        steps, outcome = worker.follow(
            WorkerConfig(job.plan, code_digest(), folder, threads, self.plugin, show_log),
            lambda step, done, detail: self.terminal.step(
                job.series.name, step.parent.name, step.name, done, detail
            ),
        )
        self._workers.discard(worker)
        for warning in worker.warnings:
            self.terminal.warn(f"{job.series.name}: {warning}")
        self.idle.append(worker)
        self._heed_stop()
        confirm_lock()
        record, removed = self.derivatives.publish(job.series, job.record, steps, outcome)
        self.terminal.removed(job.series.name, removed)
        return record

    def _idle_worker(self) -> Worker:
        """Take a waiting worker, which has its libraries loaded, or else start a new one."""
        with suppress(IndexError):
            while not (worker := self.idle.pop()).is_alive:
                worker.close()
            return worker
        return Worker()

    def _heed_stop(self) -> None:
        if self._stop.is_set():
            raise _Stopped
