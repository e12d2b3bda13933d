import os
import subprocess
import sys

import pytest

from ulfdmri.pipeline.execution import resources
from ulfdmri.pipeline.execution.resources import (
    Allocation,
    allocate,
    granted_cores,
    granted_gigabytes,
)


@pytest.fixture(autouse=True)
def large_host(monkeypatch):
    monkeypatch.setattr(resources, "usable_cores", lambda: 96)
    for name in [name for name in os.environ if name.startswith(("SLURM_", "NCPUS"))]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step",
            "sys/fs/cgroup/job/cpu.max": "200000 100000",
            "sys/fs/cgroup/job/step/cpu.max": "max 100000",
            "sys/fs/cgroup/job/memory.max": str(2**30),
        },
        {
            "proc/self/cgroup": "4:memory:/docker/1\n1:cpu,cpuacct:/docker/1",
            "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "150000",
            "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": str(2**30),
        },
    ],
)
def test_cgroup_limits(tmp_path, files):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert (granted_cores(tmp_path), granted_gigabytes(tmp_path)) == (2, 1)


def test_slurm_limits(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "512")
    assert (granted_cores(tmp_path), granted_gigabytes(tmp_path)) == (2, 1)


@pytest.mark.parametrize(
    ("scans", "limits", "allocation"),
    [
        (1, {"cores": 4, "gigabytes": 64}, Allocation(1, 4)),
        (10, {"cores": 4, "gigabytes": 64}, Allocation(4, 1)),
        (10, {"cores": 4, "gigabytes": 7}, Allocation(2, 2)),
        (10, {"cores": 8, "threads": 3, "gigabytes": 64}, Allocation(2, 3)),
        (10, {"cores": 2, "threads": 8, "gigabytes": 1}, Allocation(1, 2)),
    ],
)
def test_sharing(monkeypatch, scans, limits, allocation):
    monkeypatch.setattr(resources, "granted_cores", lambda: 96)
    assert allocate(scans, 3, **limits) == allocation


def test_the_limit_reaches_every_library():
    script = """
import os, numpy
from ulfdmri.algorithms.numerics.threads import limit_threads
limit_threads(1)
import threadpoolctl, torch
pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
print({*pools, torch.get_num_threads(), int(os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"])})
"""
    environment = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    assert (
        subprocess.check_output([sys.executable, "-c", script], env=environment).strip() == b"{1}"
    )
