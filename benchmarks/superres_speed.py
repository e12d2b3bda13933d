"""The wall time and memory of ``ulfdmri-tool superres`` on a ULF scan, start-up included."""

import tempfile
from pathlib import Path

from benchmarks.common import print_table
from benchmarks.costs import Cost
from benchmarks.long_tr_test import simulate
from ulfdmri.algorithms.dwi.files import write_scan


def command_cost(name: str) -> dict[str, object]:
    """Of a single-step command with its defaults, on the CPU."""
    with tempfile.TemporaryDirectory() as folder:
        write_scan(simulate(0, bias=False).scan, Path(folder, "dwi.nii.gz"))
        cost = Cost.of_tool(Path(folder), name, "dwi.nii.gz", "result.nii.gz", "--device=cpu")
    return {"Wall time": f"{cost.seconds:.1f} s", "Peak memory": f"{cost.gigabytes:.2f} GB"}


if __name__ == "__main__":
    print_table([command_cost("superres")])
