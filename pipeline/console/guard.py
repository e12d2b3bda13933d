"""Turning what can go wrong in a command into a message and an exit status."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ...algorithms.errors import InputError, ProcessingError, cannot_write, handling_warnings
from ...algorithms.methods import UnsuitableMethod
from .status import Refusal, Status
from .terminal import Terminal


class _Terminated(BaseException):
    """Raised in the main thread when the process receives SIGTERM."""


def guarded(command: Callable[[], int | None], terminal: Terminal, if_interrupted: str) -> int:
    """Run a command, and return its exit status. Only ulfdmri's own faults give a traceback.

    ``if_interrupted`` is a sentence that tells the user how to go on.
    """
    # Nipype calls a telemetry server unless this is set before it is imported.
    os.environ["NIPYPE_NO_ET"] = "1"
    try:
        with _ending_on_sigterm(), handling_warnings(terminal.tell):
            return command() or Status.DONE
    except Refusal as refusal:
        message = str(refusal)
        status = int(refusal.status)
    except (InputError, UnsuitableMethod) as error:
        message = str(error)
        status = Status.UNUSABLE_INPUT
    except ProcessingError as error:
        message = str(error)
        status = Status.FAILED
    except OSError as error:
        message = cannot_write(error)
        status = Status.CANNOT_WRITE
    except (KeyboardInterrupt, _Terminated) as stop:
        message = f"Interrupted. {if_interrupted}"
        status = 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    terminal.error(message)
    return status


@contextmanager
def _ending_on_sigterm() -> Iterator[None]:
    def terminate(*_: Any) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
