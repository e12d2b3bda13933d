"""The time and memory that a whole command takes, start-up included."""

import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ulfdmri.algorithms.numerics.threads import thread_count

TOOL = Path(sys.executable).with_name("ulfdmri-tool")
#: A child inherits its parent's peak memory, so this small process starts the command.
_STARTER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=2)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""


@dataclass(frozen=True)
class Cost:
    """Wall and CPU seconds, and the peak GB of the largest process."""

    seconds: float
    cpu_seconds: float
    gigabytes: float

    @classmethod
    def of(cls, command: Sequence[object], folder: Path) -> "Cost":
        start, words = time.perf_counter(), [sys.executable, "-c", _STARTER, *map(str, command)]
        cpu, kibibytes = map(float, subprocess.check_output(words, cwd=folder).split())
        return cls(time.perf_counter() - start, cpu, kibibytes * 1024 / 1e9)

    @classmethod
    def of_tool(cls, folder: Path, *words: object) -> "Cost":
        """Of a command of ``ulfdmri-tool``, with this process's threads."""
        return cls.of([TOOL, *words, "--nprocs", thread_count()], folder)

    def cells(self) -> dict[str, str]:
        return {"Time": f"{self.seconds:.1f} s", "Largest process": f"{self.gigabytes:.2f} GB"}
