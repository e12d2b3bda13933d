"""What a user has already asked of sbatch, by options or by ``SBATCH_*`` variables."""

import os
import re
from collections.abc import Sequence

#: Each long option's letter and variable, where it has one.
_SPELLINGS = {
    "array": ("a", "SBATCH_ARRAY_INX"),
    "clusters": ("M", "SBATCH_CLUSTERS"),
    "cpus-per-gpu": ("", "SBATCH_CPUS_PER_GPU"),
    "cpus-per-task": ("c", ""),
    "gpus": ("G", "SBATCH_GPUS"),
    "gpus-per-node": ("", "SBATCH_GPUS_PER_NODE"),
    "gpus-per-socket": ("", "SBATCH_GPUS_PER_SOCKET"),
    "gpus-per-task": ("", "SBATCH_GPUS_PER_TASK"),
    "gres": ("", "SBATCH_GRES"),
    "mem": ("", "SBATCH_MEM_PER_NODE"),
    "mem-per-cpu": ("", "SBATCH_MEM_PER_CPU"),
    "mem-per-gpu": ("", "SBATCH_MEM_PER_GPU"),
    "time": ("t", "SBATCH_TIMELIMIT"),
    "tres-per-task": ("", "SBATCH_TRES_PER_TASK"),
}


class SbatchOptions:
    """What a user has asked of sbatch, by ``options`` or by ``SBATCH_*`` environment variables.

    Each option is a piece of a command line, such as ``--mem=8G``.
    """

    def __init__(self, options: Sequence[str]) -> None:
        self._options = options

    def value(self, name: str) -> str:
        """The last value that the user gave the sbatch option ``name``, in its long or short form.

        Without one, it is that of the option's ``SBATCH_*`` variable, or an empty string.
        """
        given = [value for option in self._options for value in _pattern(name).findall(option)]
        return given[-1].strip("'\"") if given else os.environ.get(_SPELLINGS[name][1], "")

    def without(self, name: str) -> list[str]:
        """The user's sbatch options, less the option ``name`` in its long or short form."""
        rest = (_pattern(name).sub("", option).strip() for option in self._options)
        return [option for option in rest if option]

    def requests(self, cores: int, gigabytes: int, minutes: int) -> list[str]:
        """The sbatch options for the cores, memory and time, where the user has not set them.

        sbatch refuses two options of a kind.
        """
        rivals = {
            f"--cpus-per-task={cores}": ("cpus-per-task", "cpus-per-gpu"),
            f"--mem={gigabytes}G": ("mem", "mem-per-cpu", "mem-per-gpu"),
            f"--time={minutes}": ("time",),
        }
        return [ours for ours, theirs in rivals.items() if not any(map(self.value, theirs))]

    @property
    def cores(self) -> int | None:
        """The cores for each task that the user asked of sbatch, or None."""
        count = self.value("cpus-per-task") or self.value("cpus-per-gpu")
        return int(count) if count.isdecimal() else None

    @property
    def gpu(self) -> bool:
        """Whether the user's sbatch options or variables ask for a GPU, or a share of one."""
        counts = [self.value(name) for name in _SPELLINGS if name.startswith("gpus")]
        generic = f"{self.value('gres')},{self.value('tres-per-task')}"
        return any(counts) or bool(re.search(r"\b(gpu|mps|shard)\b", generic))

    @property
    def throttle(self) -> str:
        """The ``%N`` of sbatch's ``--array``, which limits simultaneous tasks, or empty text."""
        return "".join(self.value("array").partition("%")[1:])


def _pattern(name: str) -> re.Pattern[str]:
    letter = _SPELLINGS[name][0]
    short = rf"|-{letter}\s*" if letter else ""
    return re.compile(rf"(?<!\S)(?:--{name}(?:=|\s+){short})(\S+)")
