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

#: One scan gains little from more threads. Chosen by hand.
_MAX_THREADS = 8
#: Memory for the libraries, and for SHD's network. Chosen by hand, above the peaks that
#: benchmarks/app_speed.py measures.
BASE_GIGABYTES, _SHD_GIGABYTES = 1.5, 1.5
#: Float32 copies of a series that are held at once: at most, when runs are combined, if its
#: volumes are predicted, and beside its maps. benchmarks/app_speed.py checks the first.
_COPIES, _COMBINED_COPIES, _PREDICTED_COPIES, _COPIES_BESIDE_MAPS = 4, 7, 10, 2
#: For each voxel of the finest grid, chosen by hand. Richardson-Lucy keeps several values for each
#: of its axes, in about a quarter of the voxels.
_BYTES_FOR_MAPS, _BYTES_FOR_RICHARDSON_LUCY = 800, 1300
#: For each acquired voxel, since DiffSR sees a scan whole: the shipped network, and the paper's.
#: Both are a little above what was measured.
_BYTES_FOR_DIFFSR, _BYTES_FOR_LARGE_DIFFSR = 1400, 6000
#: Its points, twice over.
_BYTES_PER_STREAMLINE = 2000
#: A scan's time limit has parts for itself and for SHD. Chosen by hand.
_SCAN_MINUTES, _SHD_MINUTES = 15, 30
#: It grows with the values of the finest series, and with the streamlines. Chosen by hand.
_VALUES_PER_MINUTE, _STREAMLINES_PER_MINUTE = 1e6, 20_000


@dataclass(frozen=True)
class LargeNetwork:
    """The memory and time that a full-size SHD, DiffSR or PCCNN network adds to a scan's needs.

    Memory is in GiB: a fixed part, and a part for each volume of the largest shell. The speed
    counts voxels of the scan's finest grid, once for each target volume if ``passes_each_target``
    is set.
    """

    own_gigabytes: float
    voxels_per_minute: float
    gigabytes_per_volume: float = 0.0
    passes_each_target: bool = False

    def gigabytes(self, volumes: int) -> float:
        """The memory in GiB that the network adds, given the ``volumes`` of the largest shell."""
        return self.own_gigabytes + self.gigabytes_per_volume * volumes

    def minutes(self, voxels: int, targets: int) -> float:
        """The minutes to allow the network for so many voxels of the finest grid.

        ``targets`` is the number of volumes that angular upsampling gives.
        """
        return voxels * (targets if self.passes_each_target else 1) / self.voxels_per_minute


#: Chosen by hand. The memory lies above the peaks that benchmarks/paper_inference.py measures.
LARGE_NETWORKS = {
    "shd": LargeNetwork(2.5, 3000),
    "diffsr": LargeNetwork(2.0, 100_000),
    "pccnn": LargeNetwork(1.0, 200_000, gigabytes_per_volume=0.1, passes_each_target=True),
}


@dataclass(frozen=True)
class Allocation:
    """How many scans run side by side, and the threads of each."""

    scans: int
    threads: int


def allocate(
    scans: int,
    gigabytes_each: float,
    cores: int | None = None,
    threads: int | None = None,
    gigabytes: float | None = None,
) -> Allocation:
    """Decide how many of the ``scans`` run side by side, and with how many threads each.

    ``gigabytes_each`` is one scan's need in GiB. ``cores`` and ``gigabytes`` are the totals, by
    default the job's grant, and ``threads`` fixes the count for each scan.
    """
    cores = min(cores or granted_cores(), granted_cores())
    threads = threads and min(threads, cores)
    fitting = int((gigabytes or granted_gigabytes()) / gigabytes_each)
    side_by_side = max(1, min(scans, cores // (threads or 1), fitting))
    return Allocation(side_by_side, threads or min(cores // side_by_side, _MAX_THREADS))


def gigabytes_needed(plan: Plan) -> float:
    """A generous estimate of a scan's peak memory in GiB: libraries, and copies of its images."""
    series = 4 * len(plan.protocol.gradients)
    model = plan.method("fod_model") or ""
    maps = _BYTES_FOR_MAPS + _BYTES_FOR_RICHARDSON_LUCY * model.startswith(("rumba", "drl"))
    copies = _COMBINED_COPIES if len(plan.runs) > 1 else _COPIES
    per_voxel = max(copies * series, _COPIES_BESIDE_MAPS * series + maps)
    per_voxel += _PREDICTED_COPIES * 4 * len(plan.target_table or ())
    volumes = max(map(len, plan.protocol.gradients.shells.values()), default=0)
    networks = [network.gigabytes(volumes) for network in _large_networks(plan)]
    fixed = BASE_GIGABYTES + max([_SHD_GIGABYTES * model.startswith("shd"), *networks])
    fixed += plan.settings.streamline_count * _BYTES_PER_STREAMLINE / 2**30
    return fixed + (finest_voxels(plan) * per_voxel + _diffsr_bytes(plan)) / 2**30


def _diffsr_bytes(plan: Plan) -> int:
    if plan.method("super_resolution") != "diffsr":
        return 0
    large = LARGE_NETWORKS["diffsr"] in _large_networks(plan)
    return math.prod(plan.protocol.grid.shape) * (
        _BYTES_FOR_LARGE_DIFFSR if large else _BYTES_FOR_DIFFSR
    )


def minutes_needed(plan: Plan) -> float:
    """A time limit for a scan in minutes, which is about five times what two cores take.

    Clusters vary, and slower models may be chosen.
    """
    voxels = finest_voxels(plan)
    targets = len(plan.target_table or ())
    values = voxels * len(plan.protocol.gradients)
    network = _SHD_MINUTES * (plan.method("fod_model") or "").startswith("shd")
    large = sum(each.minutes(voxels, targets) for each in _large_networks(plan))
    tracking = plan.settings.streamline_count / _STREAMLINES_PER_MINUTE
    return _SCAN_MINUTES + network + large + values / _VALUES_PER_MINUTE + tracking


def _large_networks(plan: Plan) -> list[LargeNetwork]:
    own = plan.settings.own_weights.items()
    return [LARGE_NETWORKS[model.name] for model, path in own if model.is_large(path)]


def finest_voxels(plan: Plan) -> int:
    """The voxel count, background included, of a scan's acquired or super-resolved grid.

    It is the larger of the two if super-resolution is planned.
    """
    grid = plan.protocol.grid
    fine = grid.with_resolution(plan.settings.output_resolution)
    return max(
        math.prod(grid.shape), math.prod(fine.shape) if plan.method("super_resolution") else 0
    )


def granted_cores(root: Path = Path("/")) -> int:
    """The cores to use: the least of the affinity mask, cgroup quota and scheduler's grant.

    ``root`` is the folder in which /proc and /sys are sought.
    """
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
    """The memory to use in GiB: the least of the machine's, a cgroup limit and SLURM's grant.

    ``root`` is the folder in which /proc and /sys are sought.
    """
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [size * 2**20 for size in _variables("SLURM_MEM_PER_NODE")]
    limits += [size * 2**20 * granted_cores(root) for size in _variables("SLURM_MEM_PER_CPU")]
    for folder in _cgroups("memory", root):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limits) / 2**30


def _cgroups(controller: str, root: Path) -> Iterator[Path]:
    """Yield the folders of this process's cgroup and of its ancestors, in cgroup version 1 or 2.

    ``controller`` is ``cpu`` or ``memory``, and /proc and /sys are sought in ``root``.
    """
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
