"""The process that runs one scan's workflow, so that a crash or a kill takes only that scan.

It reads a `WorkerConfig` from standard input, and writes one JSON event per line to a pipe.
"""

import json
import logging
import os
import pickle
import signal
import sys
import threading
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...algorithms.numerics.threads import limit_threads
from ...algorithms.progress import listening
from ...outputs.record import ProcessingRecord

if TYPE_CHECKING:
    from .launch import WorkerConfig


def main() -> None:
    """Run the workflow, report to the pipe whose descriptor is the argument, and exit."""
    config = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    limit_threads(config.threads)
    with os.fdopen(int(sys.argv[1]), "w", buffering=1) as pipe:
        try:
            _run(config, lambda **event: print(json.dumps(event), file=pipe))
            print(json.dumps({"state": "done"}), file=pipe)
        except Exception as error:
            record = ProcessingRecord()
            record.fail(error)
            print(json.dumps({"state": "error", "record": vars(record)}), file=pipe)
            traceback.print_exc()
    sys.stdout.flush()
    # Tearing down PyTorch and ITK takes a second, and serves nothing.
    os._exit(0)


def _run(config: "WorkerConfig", emit: Any) -> None:
    from ...workflows.scan import init_scan_wf

    graph = init_scan_wf(config.plan, config.code)
    workflow = graph.workflow
    workflow.base_dir = str(config.folder)
    workflow.config["execution"] = {
        "crashdump_dir": str(config.folder),
        "crashfile_format": "txt",
        "create_report": False,
        "poll_sleep_duration": 0.05,
        "remove_unnecessary_outputs": False,
        "stop_on_first_crash": True,
    }
    logging.getLogger("nipype").propagate = False
    folders = [Path(config.folder, workflow.name, *key) for key in graph.steps]
    emit(state="planned", folders=list(map(str, folders)))

    def report(node: Any, state: str) -> None:
        emit(state=state, folder=node.output_dir())

    arguments = config.plugin["plugin_args"] | {"status_callback": report}
    if config.plugin["plugin"] == "MultiProc":
        # Forking after threads have started can hang.
        arguments = {"n_procs": 1, "mp_context": "spawn"} | arguments
    with listening(
        lambda doing, done, total: emit(state="busy", detail=f"{doing} {done}/{total}")
    ):
        workflow.run(config.plugin["plugin"], arguments)


def _end_with_parent() -> None:
    """The parent holds standard input open for as long as it lives."""
    os.read(sys.stdin.fileno(), 1)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    main()
