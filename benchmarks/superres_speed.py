"""The wall time and memory of ``ulfdmri-tool superres`` on a ULF scan, start-up included."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import peak_gigabytes, print_table, timed
from benchmarks.long_tr_test import simulate
from ulfdmri.algorithms.dwi.files import write_scan


def command_cost(name: str) -> dict[str, object]:
    """Of a single-step command with its defaults, on two cores."""
    with tempfile.TemporaryDirectory() as folder:
        scan, result = Path(folder, "dwi.nii.gz"), Path(folder, "result.nii.gz")
        write_scan(simulate(0, bias=False).scan, scan)
        tool = Path(sys.executable).with_name("ulfdmri-tool")
        command = [tool, name, scan, result, "--device=cpu", "--nprocs=2"]
        _, seconds = timed(subprocess.run, command, check=True, capture_output=True)
    memory = peak_gigabytes(resource.RUSAGE_CHILDREN)
    return {"Wall time": f"{seconds:.1f} s", "Peak memory": f"{memory:.2f} GB"}


if __name__ == "__main__":
    print_table([command_cost("superres")])
