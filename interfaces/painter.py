"""Drawing the report's figures in a second process, on whatever time a scan leaves a core idle.

A thread would not do, since Matplotlib holds the interpreter's lock. As a command, this module
draws each figure whose path it reads from standard input.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from matplotlib.figure import Figure

#: A figure, or a function that makes one and can be pickled.
Drawing = Figure | Callable[[], Figure]
#: The steps of the scan come first.
_NICENESS = 10

_hand_over: ContextVar[Callable[[Path], None] | None] = ContextVar("hand_over", default=None)


def paint(drawing: Drawing, path: Path) -> None:
    """Write a figure as a WebP file: now, or within a `painting` block by that block's end."""
    if hand_over := _hand_over.get():
        _waiting(path).write_bytes(pickle.dumps(drawing))
        hand_over(path)
    else:
        _write(drawing, path)


@contextmanager
def painting() -> Iterator[None]:
    """Within the block, have a second process draw the figures that are given to `paint`.

    However the block ends, this process then draws those that are still waiting. One that cannot
    be drawn raises its error, unless the block has raised another.
    """
    paths: list[Path] = []
    command = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as painter:

        def hand_over(path: Path) -> None:
            assert painter.stdin
            paths.append(path)
            with suppress(BrokenPipeError):
                painter.stdin.write(pickle.dumps(path))

        token = _hand_over.set(hand_over)
        try:
            yield
        finally:
            _hand_over.reset(token)
            painter.kill()
            painter.wait()
            for path in paths:
                with suppress(Exception):
                    finish(path)
    # Only now, so that a figure's error costs no other figure, and hides no step's error.
    for path in paths:
        finish(path)


def finish(path: Path) -> None:
    """Draw and write the figure that is queued for ``path``, if its pickle is still waiting."""
    if _waiting(path).exists():
        _write(pickle.loads(_waiting(path).read_bytes()), path)
        _waiting(path).unlink()


def _waiting(path: Path) -> Path:
    return path.with_suffix(".pickle")


def _write(drawing: Drawing, path: Path) -> None:
    figure = drawing if isinstance(drawing, Figure) else drawing()
    partial = path.with_suffix(".partial")
    figure.savefig(partial, format="webp", pil_kwargs={"quality": 88, "method": 1})
    partial.replace(path)


if __name__ == "__main__":
    os.nice(_NICENESS)
    with suppress(EOFError):
        while True:
            finish(pickle.load(sys.stdin.buffer))
