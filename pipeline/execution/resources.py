"""The cores and memory that this job was granted, and how to share them among scans."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ...algorithms.numerics.threads import usable_cores
from ...workflows.plan import Plan

#: One scan gains little from more threads.
_MOST_THREADS = 8


@dataclass(frozen=True)
class Share:
    """How many scans run side by side, and the threads of each."""

    scans: int
    threads: int


def share_out(
    scans: int,
    gigabytes_each: float,
    cores: int | None = None,
    threads: int | None = None,
    gigabytes: float | None = None,
) -> Share:
    """What is not given is what the job was granted."""
    cores = min(cores or granted_cores(), granted_cores())
    threads = threads and min(threads, cores)
    fitting = int((gigabytes or granted_gigabytes()) / gigabytes_each)
    side_by_side = max(1, min(scans, cores // (threads or 1), fitting))
    return Share(side_by_side, threads or min(cores // side_by_side, _MOST_THREADS))


def gigabytes_needed(plan: Plan) -> float:
    """A generous estimate of a scan's peak memory: the libraries, and copies of its images."""
    volumes = len(plan.protocol.gradients) + len(plan.target_table or ())
    model = plan.method("fod_model") or ""
    # Richardson-Lucy keeps several values for each of its axes, in about a quarter of the voxels.
    per_voxel = 40 * volumes + 800 + 1300 * model.startswith(("rumba", "drl"))
    return 1.5 + 1.5 * model.startswith("shd") + finest_voxels(plan) * per_voxel / 2**30


def finest_voxels(plan: Plan) -> int:
    grid = plan.protocol.grid
    fine = grid.with_resolution(plan.settings.output_resolution)
    return max(
        math.prod(grid.shape), math.prod(fine.shape) if plan.method("super_resolution") else 0
    )


def granted_cores(root: Path = Path("/")) -> int:
    """The least of the affinity mask, any cgroup quota, and the scheduler's grant."""
    limits = [
        usable_cores(),
        *_variables("SLURM_CPUS_PER_TASK", "NSLOTS", "NCPUS", "LSB_DJOB_NUMPROC"),
    ]
    if "SLURM_CPUS_PER_TASK" not in os.environ:
        limits += _variables("SLURM_CPUS_ON_NODE")
    for folder in _cgroups("cpu", root):
        quota = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def granted_gigabytes(root: Path = Path("/")) -> float:
    """The least of the machine's memory, any cgroup limit, and SLURM's grant."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [size * 2**20 for size in _variables("SLURM_MEM_PER_NODE")]
    limits += [size * 2**20 * granted_cores(root) for size in _variables("SLURM_MEM_PER_CPU")]
    for folder in _cgroups("memory", root):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limits) / 2**30


def _cgroups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's cgroup and of its ancestors, in version 1 or 2."""
    for controllers, path in re.findall(
        r"^\d+:(.*?):/(.*)$", _text(root / "proc/self/cgroup"), re.M
    ):
        if not controllers or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            yield from (mount / group for group in (Path(path), *Path(path).parents))


def _numbers(file: Path) -> list[int]:
    return [int(word) for word in _text(file).split() if word.isdigit()]


def _text(file: Path) -> str:
    with suppress(OSError):
        return file.read_text()
    return ""


def _variables(*names: str) -> list[int]:
    values = (os.environ.get(name, "") for name in names)
    return [int(value) for value in values if value.isdigit() and int(value) > 0]
