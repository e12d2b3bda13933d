"""The wall time and memory of ``ulfdmri-tool superres`` on a ULF scan, start-up included."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import peak_gigabytes, print_table, timed
from benchmarks.ulf_test import simulate
from ulfdmri.algorithms.dwi.files import write_scan

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        scan, fine = Path(folder, "dwi.nii.gz"), Path(folder, "fine.nii.gz")
        write_scan(simulate(0, bias=False).scan, scan)
        tool = Path(sys.executable).with_name("ulfdmri-tool")
        command = [tool, "superres", scan, fine, "--method=diffsr", "--device=cpu", "--nprocs=2"]
        _, seconds = timed(subprocess.run, command, check=True, capture_output=True)
    memory = peak_gigabytes(resource.RUSAGE_CHILDREN)
    print_table([{"Wall time": f"{seconds:.1f} s", "Peak memory": f"{memory:.2f} GB"}])
