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
_GROUP_GIGABYTES = 4
_GROUP_MINUTES = 60


@dataclass(frozen=True)
class Batch:
    """``command`` starts ulfdmri, and ``arguments`` are its two folders and then its flags."""

    name: str
    folder: Path
    command: Sequence[str]
    arguments: Sequence[str]
    cores: int
    options: Sequence[str]

    def participant_script(
        self, jobs: Sequence[Job], subjects: Sequence[str], gigabytes: float | None
    ) -> str:
        """Its argument is the index of the array's first subject."""
        memory = math.ceil(gigabytes or max(gigabytes_needed(job.plan) for job in jobs))
        minutes = dict.fromkeys(subjects, 10.0)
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
        selection = f" --participant-label {shlex.join(labels)}" if labels else ""
        command = f"exec {self._level('group', _GROUP_GIGABYTES)}{selection}"
        return self._script("group-%j", _GROUP_GIGABYTES, _GROUP_MINUTES + subjects, command)

    def submit_script(self, subjects: int) -> str:
        """The group job follows whatever the tasks' outcome, and names the scans it lacks."""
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
    return [sys.executable, "-P", "-m", "ulfdmri"]


def singularity_command(
    image: Path, read: Sequence[Path], write: Sequence[Path], gpu: bool
) -> list[str]:
    """Every folder keeps its path inside the container, so the flags need no translation."""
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
    network = 30 * (job.plan.method("fod_model") or "").startswith("shd")
    return 15 + network + values / 1e6 + job.plan.settings.streamlines / 20_000
