"""Batch scripts for SLURM: one array task per subject, then the group level."""

import math
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from .job import Job
from .resources import gigabytes_needed, minutes_needed
from .sbatch_options import SbatchOptions

#: The group job's memory, and its time besides a minute for each subject. Chosen by hand, far
#: above what benchmarks/group_speed.py measures.
_GROUP_GIGABYTES = 4
_GROUP_MINUTES = 60
#: A task's time besides that of its scans. Chosen by hand.
_TASK_MINUTES = 10.0

#: The cluster is asked when the script runs, as it may have been written elsewhere. Where arrays
#: are turned off, each subject is a job. Throttled arrays take turns, to stay within the limit.
_SUBMIT = r"""
unset SBATCH_ARRAY_INX
after="" previous=""
if ((subjects)); then
    config=$(scontrol ${cluster:+"--clusters=$cluster"} show config) || config=""
    if [[ $config =~ MaxArraySize\ *=\ *([0-9]+) ]]; then
        limit=${BASH_REMATCH[1]}
    else
        limit=1000
        echo "Warning: scontrol gave no MaxArraySize, so arrays have up to $limit tasks." >&2
    fi
    if [[ $config =~ max_array_tasks=([0-9]+) ]] && ((BASH_REMATCH[1] < limit)); then
        limit=${BASH_REMATCH[1]}
    fi
fi
for ((first = 0; first < subjects; first += length)); do
    length=$((subjects - first < limit ? subjects - first : limit))
    array=--array=0-$((length - 1))$throttle
    ((length)) || length=1 array=""
    turn=${previous:+--dependency=afterany:$previous}
    job=$(sbatch --parsable $array $turn participant.sh $first)
    echo "Submitted array job $job"
    after="$after:${job%%;*}" previous=${throttle:+${job%%;*}}
done
job=$(sbatch --parsable ${after:+--dependency=afterany$after} group.sh)
echo "Submitted group job $job"
"""


@dataclass(frozen=True)
class Batch:
    """The writer of one SLURM submission's scripts, whose jobs have this ``name`` and ``cores``.

    The scripts go into ``folder``, and ``options`` are the user's for sbatch. ``command`` starts
    ulfdmri, and ``arguments`` are its two folders and then its flags. ``setup`` holds lines of
    shell that each job runs first.
    """

    name: str
    folder: Path
    command: Sequence[str]
    arguments: Sequence[str]
    cores: int
    options: SbatchOptions
    setup: Sequence[str] = ()

    def participant_script(
        self, jobs: Sequence[Job], subjects: Sequence[str], gigabytes: float | None
    ) -> str:
        """The sbatch script of an array task, which runs the participant level on one subject.

        Its argument is the index in ``subjects`` of the array's first subject. The time limit is
        estimated from the ``jobs``, and so is the memory unless ``gigabytes`` gives it in GiB.
        """
        memory = math.ceil(gigabytes or max(gigabytes_needed(job.plan) for job in jobs))
        minutes = dict.fromkeys(subjects, _TASK_MINUTES)
        for job in jobs:
            minutes[job.series.subject] += minutes_needed(job.plan)
        return self._script(
            "participant-%A_%a",
            memory,
            max(minutes.values()),
            f"subjects=({shlex.join(subjects)})",
            "subject=${subjects[${1:-0} + ${SLURM_ARRAY_TASK_ID:-0}]}",
            f'exec {self._level("participant", memory)} --participant-label "$subject"',
        )

    def group_script(self, labels: Sequence[str], subjects: int) -> str:
        """The sbatch script that runs the group level on the participant ``labels``, or on all.

        The number of ``subjects`` sets its time limit.
        """
        selection = f" --participant-label {shlex.join(labels)}" if labels else ""
        command = f"exec {self._level('group', _GROUP_GIGABYTES)}{selection}"
        return self._script("group-%j", _GROUP_GIGABYTES, _GROUP_MINUTES + subjects, command)

    def submit_script(self, subjects: int) -> str:
        """The script that submits the arrays for so many subjects, and then the group job.

        The group job follows whatever the tasks' outcome, and names the scans it lacks.
        """
        variables = {
            "subjects": str(subjects),
            "throttle": self.options.throttle,
            "cluster": self.options.value("clusters"),
        }
        lines = [
            "#!/bin/bash",
            "set -euo pipefail",
            f"cd {shlex.quote(str(self.folder))}",
            *(f"{name}={shlex.quote(value)}" for name, value in variables.items()),
        ]
        return "\n".join(lines) + _SUBMIT

    def _level(self, level: str, gigabytes: int) -> str:
        limits = ["--nprocs", str(self.cores), "--mem", f"{gigabytes}G"]
        return shlex.join(
            [*self.command, *self.arguments[:2], level, *self.arguments[2:], *limits]
        )

    def _script(self, log: str, gigabytes: int, minutes: float, *lines: str) -> str:
        directives = [
            f"--job-name={self.name}",
            f"--output={log}.log",
            *self.options.requests(self.cores, gigabytes, math.ceil(minutes)),
            *self.options.without("array"),
        ]
        header = ["#!/bin/bash", *(f"#SBATCH {directive}" for directive in directives)]
        start = ["set -euo pipefail", f"cd {shlex.quote(str(Path.cwd()))}", *self.setup]
        return "\n".join([*header, *start, *lines, ""])


def native_command() -> list[str]:
    """The command that starts ulfdmri with this Python."""
    return [sys.executable, "-P", "-m", "ulfdmri"]
