"""Batch scripts for SLURM: one array task per subject, then the group level."""

import math
import os
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from .job import Job
from .resources import finest_voxels, gigabytes_needed

#: SLURM's default limit on an array's length. Larger studies get several arrays.
ARRAY_LENGTH = 1000
#: The group job's memory, and its time besides a minute for each subject. Chosen by hand, far
#: above what benchmarks/group_speed.py measures.
_GROUP_GIGABYTES = 4
_GROUP_MINUTES = 60
#: A task's time limit has parts for itself, for each scan and for SHD. Chosen by hand.
_TASK_MINUTES, _SCAN_MINUTES, _SHD_MINUTES = 10.0, 15, 30
#: It grows with the values of the finest series, and with the streamlines. Chosen by hand.
_VALUES_PER_MINUTE, _STREAMLINES_PER_MINUTE = 1e6, 20_000


@dataclass(frozen=True)
class Batch:
    """The scripts of one submission, which go into ``folder``. ``options`` are for sbatch.

    ``command`` starts ulfdmri, and ``arguments`` are its two folders and then its flags.
    """

    name: str
    folder: Path
    command: Sequence[str]
    arguments: Sequence[str]
    cores: int
    options: Sequence[str]

    def participant_script(
        self, jobs: Sequence[Job], subjects: Sequence[str], gigabytes: float | None
    ) -> str:
        """The array task's script. Its argument is the index of the array's first subject."""
        memory = math.ceil(gigabytes or max(gigabytes_needed(job.plan) for job in jobs))
        minutes = dict.fromkeys(subjects, _TASK_MINUTES)
        for job in jobs:
            minutes[job.series.subject] += _minutes_needed(job)
        return self._script(
            "participant-%A_%a",
            memory,
            max(minutes.values()),
            f"subjects=({shlex.join(subjects)})",
            "subject=${subjects[${1:-0} + SLURM_ARRAY_TASK_ID]}",
            f'exec {self._level("participant", memory)} --participant-label "$subject"',
        )

    def group_script(self, labels: Sequence[str], subjects: int) -> str:
        """The group job's script, for these participant labels or all, and so many subjects."""
        selection = f" --participant-label {shlex.join(labels)}" if labels else ""
        command = f"exec {self._level('group', _GROUP_GIGABYTES)}{selection}"
        return self._script("group-%j", _GROUP_GIGABYTES, _GROUP_MINUTES + subjects, command)

    def submit_script(self, subjects: int) -> str:
        """The script that submits the arrays for so many subjects, and then the group job.

        The group job follows whatever the tasks' outcome, and names the scans it lacks.
        """
        lines = [
            "#!/bin/bash",
            "set -euo pipefail",
            f"cd {shlex.quote(str(self.folder))}",
            'after=""',
        ]
        for first in range(0, subjects, ARRAY_LENGTH):
            last = min(subjects - first, ARRAY_LENGTH) - 1
            lines += [
                f"job=$(sbatch --parsable --array=0-{last} participant.sh {first})",
                'echo "Submitted array job $job"',
                'after="$after:${job%%;*}"',
            ]
        lines.append("job=$(sbatch --parsable ${after:+--dependency=afterany$after} group.sh)")
        return "\n".join([*lines, 'echo "Submitted group job $job"', ""])

    def _level(self, level: str, gigabytes: int) -> str:
        limits = ["--nprocs", str(self.cores), "--mem", f"{gigabytes}G"]
        return shlex.join(
            [*self.command, *self.arguments[:2], level, *self.arguments[2:], *limits]
        )

    def _script(self, log: str, gigabytes: int, minutes: float, *lines: str) -> str:
        directives = [
            f"--job-name={self.name}",
            f"--output={log}.log",
            f"--cpus-per-task={self.cores}",
            f"--mem={gigabytes}G",
            f"--time={math.ceil(minutes)}",
            *self.options,
        ]
        header = ["#!/bin/bash", *(f"#SBATCH {directive}" for directive in directives)]
        return "\n".join(
            [*header, "set -euo pipefail", f"cd {shlex.quote(str(Path.cwd()))}", *lines, ""]
        )


def native_command() -> list[str]:
    """The command that starts ulfdmri with this Python."""
    return [sys.executable, "-P", "-m", "ulfdmri"]


def singularity_command(
    image: Path, read: Sequence[Path], write: Sequence[Path], gpu: bool
) -> list[str]:
    """The command that starts ulfdmri in an image, with folders bound to read or to write.

    Every folder keeps its path inside the container, so the flags need no translation.
    """
    command = ["singularity", "run", "--cleanenv", *["--nv"] * gpu]
    if templates := os.environ.get("TEMPLATEFLOW_HOME"):
        read = [*read, Path(templates).absolute()]
        command += ["--env", f"TEMPLATEFLOW_HOME={read[-1]}"]
    # Outer folders come first, so that an output inside the dataset stays writable.
    modes = dict.fromkeys(read, "ro") | dict.fromkeys(write, "rw")
    for folder in sorted(modes):
        command += ["--bind", f"{folder}:{folder}:{modes[folder]}"]
    return [*command, str(image)]


def _minutes_needed(job: Job) -> float:
    """About five times what two cores take, as clusters vary and slower models may be chosen."""
    values = finest_voxels(job.plan) * len(job.plan.protocol.gradients)
    network = _SHD_MINUTES * (job.plan.method("fod_model") or "").startswith("shd")
    tracking = job.plan.settings.streamlines / _STREAMLINES_PER_MINUTE
    return _SCAN_MINUTES + network + values / _VALUES_PER_MINUTE + tracking
