"""What every benchmark needs: the public data, a clock, and a way to print a table."""

import os
import resource
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from benchmarks.pages import publish

Result = TypeVar("Result")


def data_folder() -> Path:
    folder = os.environ.get("ULFDMRI_DATA")
    if not folder:
        raise SystemExit("Set ULFDMRI_DATA to the folder of public data (docs/validation.md).")
    return Path(folder).resolve()


def real_scan(name: str) -> Path:
    """The image of a public scan, such as ``sub-galan_acq-ortho``."""
    return data_folder() / "scans" / name.split("_")[0] / "dwi" / f"{name}_dwi.nii.gz"


def dice(one: np.ndarray, other: np.ndarray) -> float:
    return float(2 * np.sum(one & other) / (one.sum() + other.sum()))


def timed(function: Callable[..., Result], *args: Any, **kwargs: Any) -> tuple[Result, float]:
    """A call's result, and its wall time in seconds."""
    start = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - start


def peak_gigabytes(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss / 2**20


def print_table(rows: Iterable[Mapping[str, object]], keep_other_rows: bool = False) -> None:
    """Print rows as a Markdown table, each as soon as it is ready, and then `publish` it."""
    lines: list[str] = []
    for row in rows:
        new = [] if lines else [f"| {' | '.join(row)} |", "|---" * len(row) + "|"]
        new.append(f"| {' | '.join(map(str, row.values()))} |")
        print(*new, sep="\n", flush=True)
        lines += new
    print()
    if lines:
        publish(Path(sys.argv[0]).stem, lines, keep_other_rows)
