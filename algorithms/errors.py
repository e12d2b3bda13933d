"""The exceptions, warnings and notes by which the algorithms say that something is wrong."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from typing import Any


class InputError(ValueError):
    """An input cannot be used. The message names the file, the cause and the remedy."""

    def __init__(self, source: str | PathLike[str], cause: str, remedy: str) -> None:
        super().__init__(source, cause, remedy)
        self.source, self.cause, self.remedy = source, cause, remedy

    def __str__(self) -> str:
        return f"{self.source}: {self.cause}. {self.remedy}."


class ProcessingError(RuntimeError):
    """A step ran but its result cannot be trusted. The message says why, and what to try."""


class ScanWarning(UserWarning):
    """A warning about a scan that the users of its results must know. Reports list these first."""

    #: What it makes of the scan's verdict: ``pass``, ``check`` or ``fail``.
    verdict = "check"


class ScanNote(ScanWarning):
    """A note of what was done to a sound scan, or left undone. It is no warning in reports."""

    verdict = "pass"


def note(message: str) -> None:
    """Issue a `ScanNote`, to tell the user of something that is no fault and needs no action."""
    warnings.warn(ScanNote(message), stacklevel=2)


def warn(message: str, verdict: str = ScanWarning.verdict) -> None:
    """Issue a `ScanWarning`, which tells the user of something repaired, assumed or doubtful.

    ``message`` is in whole sentences. ``verdict`` is what the warning makes of the scan's quality
    verdict: ``pass``, ``check`` or ``fail``.
    """
    warning = ScanWarning(message)
    warning.verdict = verdict
    warnings.warn(warning, stacklevel=2)


@contextmanager
def handling_warnings(handle: Callable[[ScanWarning], None]) -> Iterator[None]:
    """Within the block, pass each `ScanWarning` to ``handle``. Other warnings show as usual."""

    def show(message: Any, *rest: Any, **more: Any) -> None:
        if isinstance(message, ScanWarning):
            handle(message)
        else:
            usual(message, *rest, **more)

    with warnings.catch_warnings(action="default", category=ScanWarning):
        usual = warnings.showwarning
        warnings.showwarning = show
        yield


def cannot_write(error: OSError) -> str:
    """The message for a failed write, with its remedy."""
    return (
        f"A file cannot be written ({error}). Free some space, or check the path and its "
        "permissions, and run again."
    )


def listed(names: Sequence[str], most: int = 20) -> str:
    """Names joined by commas. Those beyond the first ``most`` are only counted."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")
