"""Loops that Numba compiles once for each installation, and that then load from a cache."""

import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

Loop = Callable[..., Any]

#: Building an image fills this folder, and otherwise the first run does.
_CACHE = Path(__file__).with_name("__pycache__") / "numba"
#: Sums may be reordered and fused, so that they run on vectors. NaN and infinity keep their rules.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
}
_preparing = threading.Lock()


def compiled(*helpers: Loop) -> Callable[[Loop], Loop]:
    """A decorator that compiles a loop with Numba, so that it releases the GIL.

    The loop may call the ``helpers`` of its own file.

    Numba is imported at the first call. Every call must have the types and layouts of the first.
    """

    def decorate(loop: Loop) -> Loop:
        ready: list[Loop] = []

        def call(*arguments: Any) -> Any:
            with _preparing:
                if not ready:
                    ready.append(_compile(loop, helpers, arguments))
            return ready[0](*arguments)

        call.__doc__ = loop.__doc__
        return call

    return decorate


def _compile(loop: Loop, helpers: tuple[Loop, ...], arguments: tuple[Any, ...]) -> Loop:
    _choose_processor()
    import numba

    for helper in helpers:
        _register(helper)
    settings: Any = numba.config
    with _writable_cache() as folder:
        usual = settings.CACHE_DIR
        settings.CACHE_DIR = str(folder)
        try:
            types: Any = tuple(map(numba.typeof, arguments))
            return numba.njit([types], cache=True, nogil=True, **_OPTIONS)(loop)
        finally:
            settings.CACHE_DIR = usual


@cache
def _register(helper: Loop) -> None:
    from numba.extending import register_jitable

    register_jitable(**_OPTIONS)(helper)


def _choose_processor() -> None:
    """Make Numba compile for Haswell on any processor with AVX2, unless a target is chosen.

    A container image's cache then serves any of them.
    """
    from numpy._core._multiarray_umath import __cpu_features__ as features

    chosen = "numba" in sys.modules or "NUMBA_CPU_NAME" in os.environ
    if not chosen and features.get("AVX2") and features.get("FMA3"):
        os.environ.update(NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="")


@contextmanager
def _writable_cache() -> Iterator[Path]:
    """Yield a writable folder for Numba's cache: the package's own, or else a temporary copy.

    Numba refuses a read-only cache.
    """
    if _can_write(_CACHE):
        yield _CACHE
        return
    with tempfile.TemporaryDirectory() as copy:
        for file in _CACHE.glob("*/*.nb?"):
            Path(copy, file.parent.name).mkdir(exist_ok=True)
            shutil.copyfile(file, Path(copy, file.parent.name, file.name))
        yield Path(copy)


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
