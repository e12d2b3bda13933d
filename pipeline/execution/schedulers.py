"""The schedulers behind Nipype's batch plugins: their commands, and how to ask for resources."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from .sbatch_options import SbatchOptions


@dataclass(frozen=True)
class Needs:
    """The cores, the memory and the time that one batch job should be granted."""

    cores: int
    gigabytes: int
    minutes: int

    @property
    def clock(self) -> str:
        """The job's time limit as H:MM:SS."""
        return f"{self.minutes // 60}:{self.minutes % 60:02}:00"


@dataclass(frozen=True)
class Scheduler:
    """A cluster's scheduler: its ``submit`` and ``cancel`` commands, and its resource options.

    ``key`` names the entry of Nipype's ``plugin_args`` that holds the user's options for
    ``submit``. Given those options, ``requests`` returns further ones for the needs that they
    leave unset, and ``cores`` returns the cores that a job will have, or None if any number can be
    asked for.
    """

    submit: str
    cancel: str
    key: str
    requests: Callable[[str, Needs], list[str]]
    cores: Callable[[str], int | None]


def _slurm(given: str, needs: Needs) -> list[str]:
    return SbatchOptions([given]).requests(needs.cores, needs.gigabytes, needs.minutes)


def _pbs(given: str, needs: Needs) -> list[str]:
    # PBS Pro takes Torque's spelling too, but not beside a select statement.
    requests = {
        r"\b(select|nodes|ncpus|procs)=": f"-l nodes=1:ppn={needs.cores}",
        r"\b(select|p?v?mem)=": f"-l mem={needs.gigabytes}gb",
        r"\bwalltime=": f"-l walltime={needs.clock}",
    }
    return _left_open(given, requests)


def _sge(given: str, needs: Needs) -> list[str]:
    # Cores need the name of one of the site's parallel environments.
    requests = {
        r"(mem\w*|_data|_rss|\bvf|\bmf|virtual_free)=": f"-l mem_free={needs.gigabytes}G",
        r"\b[hs]_rt=": f"-l h_rt={needs.clock}",
    }
    return _left_open(given, requests)


def _lsf(given: str, needs: Needs) -> list[str]:
    requests = {
        r"(?<!\S)-n|\bspan\[": f"-n {needs.cores} -R 'span[hosts=1]'",
        r"(?<!\S)-M|\brusage\[": f"-R 'rusage[mem={needs.gigabytes}GB]'",
        r"(?<!\S)-W\s*\d": f"-W {needs.minutes}",
    }
    return _left_open(given, requests)


def _oar(given: str, needs: Needs) -> list[str]:
    # Memory comes with the cores, and a second -l would be an alternative to the first.
    request = f"-l /nodes=1/core={needs.cores},walltime={needs.clock}"
    return _left_open(given, {r"(?<!\S)(-l|--resource)": request})


def _left_open(given: str, requests: dict[str, str]) -> list[str]:
    return [ours for theirs, ours in requests.items() if not re.search(theirs, given)]


def _count(pattern: str, default: int | None = None) -> Callable[[str], int | None]:
    return lambda given: next(map(int, re.findall(pattern + r"(\d+)", given)), default)


#: By the names of their plugins.
SCHEDULERS = {
    "SLURM": Scheduler(
        "sbatch", "scancel", "sbatch_args", _slurm, lambda given: SbatchOptions([given]).cores
    ),
    "PBS": Scheduler("qsub", "qdel", "qsub_args", _pbs, _count(r"\b(?:ppn|ncpus)=")),
    "SGE": Scheduler("qsub", "qdel", "qsub_args", _sge, _count(r"-pe\s+\S+\s+", 1)),
    "LSF": Scheduler("bsub", "bkill", "bsub_args", _lsf, _count(r"(?<!\S)-n\s*")),
    "OAR": Scheduler("oarsub", "oardel", "oarsub_args", _oar, _count(r"\bcore=")),
    "Condor": Scheduler("condor_qsub", "condor_rm", "qsub_args", lambda *_: [], lambda _: 1),
}
