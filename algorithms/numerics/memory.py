"""Giving memory back between steps, so that a run's peak is that of its largest step."""

import ctypes
import gc
import sys


def release_memory() -> None:
    """Free what only refers to itself, such as figures, and then the C library's spare pages."""
    gc.collect()
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)
