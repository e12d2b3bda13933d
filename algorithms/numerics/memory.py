"""Giving memory back between steps, so that a run's peak is that of its largest step."""

import ctypes
import gc
import resource
import sys

#: A process whose peak is below this many KiB has too little to give back to repay the time.
_SMALL_PEAK = 1.1 * 2**20


def release_memory() -> None:
    """Collect cyclic garbage, such as figures, and on Linux give back free heap pages."""
    gc.collect()
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def release_memory_if_large() -> None:
    """Collect garbage and free spare pages, once the process's peak has passed 1.1 GiB."""
    if resource.getrusage(resource.RUSAGE_SELF).ru_maxrss > _SMALL_PEAK:
        release_memory()
