"""One thread limit for every numerical library."""

import os
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController, threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREAD_NAME = "thread_map"
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)
#: Idle threads that spin slow a run severalfold when a core is shared. And without huge pages,
#: PyTorch spends up to half of its time on page faults. A library reads these as it loads.
LIBRARY_SETTINGS = {
    "OMP_WAIT_POLICY": "PASSIVE",
    "OPENBLAS_THREAD_TIMEOUT": "16",
    "THP_MEM_ALLOC_ENABLE": "1",
}


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def limit_threads(count: int) -> None:
    """Hold BLAS, OpenMP, PyTorch and ITK to ``count`` threads, here and in child processes."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(count)))
    for name, value in LIBRARY_SETTINGS.items():
        os.environ.setdefault(name, value)
    limit_libraries(count)


def limit_libraries(count: int) -> None:
    """Hold the loaded BLAS, OpenMP and PyTorch to ``count`` threads, but not `thread_map`."""
    threadpool_limits(count)
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(count)


def thread_count() -> int:
    """The number of threads allowed: ``OMP_NUM_THREADS``, or else `usable_cores`."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(int(limit), 1) if limit.isdigit() else usable_cores()


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """A function's results for each item, in order, computed on up to `thread_count` threads.

    It helps work that releases the GIL. A call nested in another runs on its caller's thread.
    """
    if thread_count() == 1 or threading.current_thread().name.startswith(_THREAD_NAME):
        return list(map(function, items))
    one_each = _libraries(len(sys.modules)).limit(limits=1, user_api="blas")
    with one_each, ThreadPoolExecutor(thread_count(), _THREAD_NAME) as pool:
        return list(pool.map(function, items))


@lru_cache(1)
def _libraries(modules: int) -> ThreadpoolController:
    """The controller of the loaded libraries' thread pools, cached by the count of modules.

    Finding them is slow, and need only be repeated when more ``modules`` have been loaded.
    """
    return ThreadpoolController()
