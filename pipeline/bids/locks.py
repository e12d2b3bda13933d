"""Locks between commands that share a folder. A holder that is killed blocks nobody for long.

The kernel frees a dead process's flock. Where there is none, as on some Lustre mounts, the lock
is a lease: a file that its holder keeps touching, and that any host may take once that stops.
"""

import errno
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from ...algorithms.errors import ProcessingError

#: A lease that was not touched for so long is free. All versions that share a folder must agree.
LEASE_SECONDS = 60.0
_TOUCHES_PER_LEASE = 6
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)


@contextmanager
def locked(
    path: Path,
    owner: str,
    quiet_seconds: float = 0.0,
    while_waiting: Callable[[], None] = lambda: None,
) -> Iterator[Callable[[], None]]:
    """Hold the file lock at ``path`` for the block. ``owner``, such as a scan, labels messages.

    A wait of more than ``quiet_seconds`` is announced, and ``while_waiting`` may end it by
    raising. Yields a function to call before results are stored. That raises `ProcessingError` if
    the lock was a lease that expired meanwhile, as a suspended job's does.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = _lock_for(path)
    start = time.monotonic()
    announced = False
    while not lock.is_locked:
        while_waiting()
        with suppress(Timeout):
            lock.acquire(timeout=0.5, poll_interval=0.25)
        if not (lock.is_locked or announced) and time.monotonic() - start > quiet_seconds:
            print(f"{owner}: {_waiting(lock)}", flush=True)
            announced = True

    def confirm() -> None:
        if isinstance(lock, SoftFileLease) and lock.compromise:
            raise ProcessingError(
                f"{lock.lock_file}: the lock was lost while this command or its file system "
                "stood still, so nothing was stored. Repeat the command."
            )

    try:
        yield confirm
    finally:
        lock.release()


def _lock_for(path: Path) -> BaseFileLock:
    lock = FileLock(path, fallback_to_soft=False)
    try:
        with suppress(Timeout):
            lock.acquire(blocking=False)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        # Under a name of its own, since an earlier version's lock at `path` never goes stale.
        return SoftFileLease(
            path.with_name(f"{path.name}.lease"),
            lease_duration=LEASE_SECONDS,
            heartbeat_interval=LEASE_SECONDS / _TOUCHES_PER_LEASE,
        )
    return lock


def _waiting(lock: BaseFileLock) -> str:
    message = f"waiting for another command, which holds {lock.lock_file}."
    if isinstance(lock, SoftFileLease):
        message += f" If that one was killed, this one goes on within {LEASE_SECONDS:.0f} s."
    return message
