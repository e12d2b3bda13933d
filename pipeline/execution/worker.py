"""The process that runs scans' workflows, so that a crash or a kill takes only one scan.

It reads each `WorkerConfig` from standard input, and writes one JSON event per line to a pipe.
"""

import gc
import json
import logging
import math
import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from importlib import import_module
from pathlib import Path
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any, BinaryIO

from ...algorithms.errors import InputError
from ...algorithms.numerics.memory import release_memory
from ...algorithms.numerics.threads import limit_libraries, limit_threads
from ...algorithms.progress import listening
from ...outputs.record import STEP_FILE, ProcessingRecord

if TYPE_CHECKING:
    from .launch import WorkerConfig

#: A network file system may hide a finished job's result for a minute.
_RESULT_SECONDS = 65

#: What must be done before the process ends, and a lock that lets one thread finish doing it.
_last_duties: list[Callable[[], None]] = []
_ending = threading.Lock()


def main() -> None:
    """Run the worker process: take scans from standard input, and run them until one fails.

    Events go as JSON lines to the pipe whose file descriptor is the first command-line argument.
    """
    configs: SimpleQueue[WorkerConfig] = SimpleQueue()
    requests = os.fdopen(os.dup(sys.stdin.fileno()), "rb")
    # The libraries' objects live to the end, so searching them for garbage is wasted time.
    gc.disable()
    for library in ("torch", "nipype.pipeline", "...workflows.scan", ".launch"):
        import_module(library, __package__)
    threading.Thread(target=_follow_parent, args=(requests, configs), daemon=True).start()
    with os.fdopen(int(sys.argv[1]), "w", buffering=1) as pipe:
        try:
            while _run_next(configs.get(), lambda **event: print(json.dumps(event), file=pipe)):
                pass
        except Exception as error:
            record = ProcessingRecord()
            record.fail(error)
            traceback.print_exc()
            print(json.dumps({"state": "error", "record": vars(record)}), file=pipe)
    sys.stdout.flush()
    # Tearing down PyTorch and ITK takes a second, and serves nothing.
    os._exit(0)


def _run_next(config: "WorkerConfig", emit: Any) -> bool:
    """Run one scan's workflow, and return whether this worker process can take another scan.

    ``emit`` sends an event, given as keywords, to the parent process.
    """
    from .launch import LOG_FILE, SCRATCH

    if not config.show_log:
        _log_to(config.folder / LOG_FILE)
    _write_only_in(config.folder / SCRATCH)
    limit_threads(config.threads)
    # A library's threads wait for each other after every operation, so one busy core holds up
    # both. On two cores, only the slow models gain enough for that risk.
    if config.threads == 2 and not config.plan.has_slow_model:
        limit_libraries(1)
    _run(config, emit)
    # On a network file system, a folder cannot be deleted while one of its files is open.
    if not config.show_log:
        _log_to(Path(os.devnull))
    release_memory()
    emit(state="done")
    return config.plugin.leaves_worker_clean


def _log_to(path: Path) -> None:
    with path.open("a") as file:
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
            os.dup2(file.fileno(), stream.fileno())


def _write_only_in(scratch: Path) -> None:
    """Send temporary files to ``scratch``, and caches too unless the home folder is writable.

    So nothing is written outside the work folder, except to a home that allows it.
    """
    os.environ["TMPDIR"] = tempfile.tempdir = str(scratch)
    if not os.access(os.path.expanduser("~"), os.W_OK):  # noqa: PTH111 (Path.home may raise)
        for name in ("MPLCONFIGDIR", "XDG_CACHE_HOME"):
            os.environ.setdefault(name, str(scratch))


def _run(config: "WorkerConfig", emit: Any) -> None:
    from ...interfaces.painter import painting
    from ...workflows.scan import init_scan_wf

    graph = init_scan_wf(config.plan, config.code)
    if not gc.isenabled():
        gc.freeze()
        gc.enable()
    workflow = graph.workflow
    workflow.base_dir = str(config.folder)
    workflow.config["execution"] = {
        "crashdump_dir": str(config.folder),
        "crashfile_format": "txt",
        "create_report": False,
        "job_finished_timeout": _RESULT_SECONDS,
        "poll_sleep_duration": config.plugin.poll_seconds,
        "remove_unnecessary_outputs": False,
        "stop_on_first_crash": True,
    }
    logging.getLogger("nipype").propagate = False
    folders = [Path(config.folder, workflow.name, *key) for key in graph.steps]
    emit(state="planned", folders=list(map(str, folders)))
    for folder in filter(_lost_a_file, folders):
        shutil.rmtree(folder)

    def show(doing: str, done: int, total: int) -> None:
        emit(state="busy", detail=f"{doing} {done}/{total}")

    beside = config.threads > 1 and config.plugin.leaves_worker_clean
    with _plugin(config, emit) as plugin, listening(show), painting() if beside else nullcontext():
        workflow.run(plugin)


@contextmanager
def _plugin(config: "WorkerConfig", emit: Any) -> Iterator[Any]:
    """Yield the Nipype plugin for a scan's workflow, and cancel its leftover batch jobs on exit.

    They are also cancelled on SIGTERM, or if the parent dies. ``emit`` sends each step's status,
    as keywords, to the parent process.
    """
    from nipype.pipeline import plugins

    from .batch_plugin import batch_plugin
    from .resources import gigabytes_needed, minutes_needed
    from .schedulers import Needs

    name, plan = config.plugin.name, config.plan
    needs = Needs(
        config.threads, math.ceil(gigabytes_needed(plan)), math.ceil(minutes_needed(plan))
    )
    arguments = config.plugin.arguments_for(needs) | {
        "status_callback": lambda node, state: emit(state=state, folder=node.output_dir())
    }
    if not config.plugin.scheduler:
        yield getattr(plugins, f"{name}Plugin")(plugin_args=arguments)
        return
    plugin = batch_plugin(name, arguments)

    def cancel() -> None:
        if message := plugin.cancel():
            with suppress(OSError):
                emit(state="warning", message=message)

    _last_duties.append(cancel)
    # The handler runs in the main thread, which may be in the middle of submitting a job.
    signal.signal(signal.SIGTERM, lambda *_: threading.Thread(target=_end_on_sigterm).start())
    try:
        yield plugin
    finally:
        _do_last_duties()


def _lost_a_file(step: Path) -> bool:
    """Whether a step's work folder lacks a file that its record lists, or has no sound record.

    Nipype's cache does not notice that a product was deleted, as by a purge of scratch. A figure
    that a killed run left waiting is drawn now.
    """
    from ...interfaces.painter import finish

    try:
        record = ProcessingRecord.load(step / STEP_FILE)
    except (OSError, InputError):
        return step.exists()
    for figure in record.figures:
        # One that cannot be drawn stays lost, so its step is run again.
        with suppress(Exception):
            finish(step / figure["file"])
    names = [*record.files, *(figure["file"] for figure in record.figures)]
    return not all((step / name).is_file() for name in names)


def _do_last_duties() -> None:
    with _ending:
        while _last_duties:
            _last_duties.pop()()


def _end_on_sigterm() -> None:
    _do_last_duties()
    os._exit(128 + signal.SIGTERM)


def _follow_parent(requests: BinaryIO, configs: "SimpleQueue[WorkerConfig]") -> None:
    """Queue each pickled configuration from ``requests``, and kill this worker when they end.

    The parent holds that stream open for as long as it lives.
    """
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            configs.put(pickle.load(requests))
    _do_last_duties()
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    main()
