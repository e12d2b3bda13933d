"""Wall time and memory of the FOD models. Name some of the tables to run only those."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import long_tr_test
from benchmarks.common import print_table, real_scan, timed
from benchmarks.costs import Cost
from benchmarks.fod import HIGH_B, crossing_scan
from testbed.crossings import FIBRE, Crossings
from testbed.fod_peers import dipy_rumba
from ulfdmri.algorithms.dwi.files import write_scan
from ulfdmri.algorithms.dwi.grids import bounding_box
from ulfdmri.algorithms.dwi.nifti import write_image
from ulfdmri.algorithms.fod.methods import FOD
from ulfdmri.algorithms.fod.options import FodOptions
from ulfdmri.algorithms.fod.rumba import AXES
from ulfdmri.algorithms.numerics.threads import thread_map

ITERATIONS = 200


def _bare_products(voxels: int, volumes: int) -> None:
    """The three products of each plain step, on a hemisphere, in float32 and in blocks."""
    kernel = np.ones((volumes, AXES + 2), np.float32)

    def multiply(rows: np.ndarray) -> None:
        fractions = np.ones((len(rows), AXES + 2), np.float32)
        out = np.empty_like(fractions)
        for _ in range(ITERATIONS):
            predicted = fractions @ kernel.T
            np.matmul(predicted, kernel, out=out)
            np.matmul(predicted, kernel, out=out)

    thread_map(multiply, np.array_split(np.arange(voxels), voxels // 400))


def dipy() -> Iterator[dict[str, str]]:
    """20³ voxels, 71 volumes and 732 directions. Our time includes peaks and harmonics."""
    scan = crossing_scan(Crossings.blocks(60, size=20), *HIGH_B)
    mask = np.ones(scan.grid.shape, bool)
    bare = timed(_bare_products, mask.size, len(scan.gradients))[1]
    for name in "rumba", "rumba-tv":
        FOD.methods[name](scan, mask, FodOptions(FIBRE, 1))  # Imports are not timed.
        ours = timed(FOD.methods[name], scan, mask, FodOptions(FIBRE, ITERATIONS))[1]
        theirs = timed(dipy_rumba, scan, ITERATIONS, name.endswith("tv"))[1]
        yield {
            f"{ITERATIONS} steps": f"`{name}`",
            "DIPY": f"{theirs:.1f} s",
            "Ours": f"{ours:.1f} s",
            "Speed-up": f"{theirs / ours:.1f}×",
            "Ours over the bare products": f"{ours / bare:.1f}×",
        }


def _cost(image: Path, folder: str, *flags: str | Path) -> str:
    """Of the whole command: start-up, reading, fitting, and writing the FOD and its peaks."""
    cost = Cost.of_tool(
        Path(folder), "fod", image, "fod.nii.gz", "--peaks", "peaks.nii.gz", *flags
    )
    return f"{cost.seconds:.0f} s, {cost.gigabytes:.1f} GB"


def brain() -> Iterator[dict[str, str]]:
    with tempfile.TemporaryDirectory() as folder:
        for name in "csd", "rumba", "rumba-tv", "msmt":
            cost = _cost(real_scan("sub-trio2mm"), folder, "--model", name)
            yield {"A 2 mm brain": f"`{name}`", "Time, memory": cost}


def growth() -> Iterator[dict[str, str]]:
    """Copies of a ULF scan, side by side. RUMBA's steps are fixed, to keep this short."""
    simulation = long_tr_test.simulate(0, bias=False)
    scan, box = simulation.scan, bounding_box(simulation.mask, 1)
    models = {"csd": (), "rumba-tv": ("--iterations", "20"), "msmt": ()}
    with tempfile.TemporaryDirectory() as folder:
        image, mask_file = Path(folder, "dwi.nii"), Path(folder, "mask.nii")
        for copies in 1, 3, 10:
            write_scan(scan.with_data(np.concatenate([scan.data[box]] * copies)), image)
            write_image(mask_file, np.concatenate([simulation.mask[box]] * copies), scan.affine)
            yield {"Voxels": f"{copies * simulation.mask.sum():,}"} | {
                f"`{' '.join((name, *flags))}`": _cost(
                    image, folder, "--mask", mask_file, "--model", name, *flags
                )
                for name, flags in models.items()
            }


if __name__ == "__main__":
    tables = {table.__name__: table for table in (brain, growth, dipy)}
    for chosen in sys.argv[1:] or tables:
        print_table(tables[chosen]())
