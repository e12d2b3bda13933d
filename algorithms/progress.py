"""How a long step tells whoever is listening how far it has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: Hears what is being done, the parts done, and the parts in all.
Listener = Callable[[str, int, int], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(doing: str, done: int, total: int) -> None:
    """Tell any progress listener that a task, ``doing``, has ``done`` of ``total`` parts done."""
    if listener := _listener.get():
        listener(doing, done, total)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Within the block, pass this thread's progress reports to ``listener``."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
