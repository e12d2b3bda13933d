"""Wall time, memory and output of whole runs, side by side. Arguments choose among the tables.

``large`` compares with the release whose Python is in ULFDMRI_RELEASED, such as that of a clone of
0.1.0, and ``clinical`` with the Python of 0.2.0 in ULFDMRI_PREVIOUS. ``hcp`` needs 20 GB of memory
and 40 GB of disk.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks import ulf_test
from benchmarks.common import data_folder, print_table
from benchmarks.costs import TOOL, Cost
from ulfdmri.algorithms.dwi.files import SeriesFiles, write_scan
from ulfdmri.algorithms.dwi.fsl_tables import write_table
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.sampling import resample
from ulfdmri.algorithms.dwi.tensor import Tensor
from ulfdmri.algorithms.numerics.threads import thread_count
from ulfdmri.algorithms.precompile import precompile
from ulfdmri.algorithms.simulate.heads import brain_centre
from ulfdmri.algorithms.simulate.protocols import shell_gradients
from ulfdmri.pipeline.cli.app import parse
from ulfdmri.pipeline.console.terminal import Terminal
from ulfdmri.pipeline.execution.resources import gigabytes_needed
from ulfdmri.pipeline.participant.level import plan_jobs

Rows = Iterator[dict[str, str]]
APP = [sys.executable, "-P", "-m", "ulfdmri"]
#: With the quick response estimate and our harmonic order. The defaults take several times longer.
MRTRIX_CHAIN = """
mrconvert dwi.nii.gz dwi.mif -fslgrad dwi.bvec dwi.bval
dwidenoise dwi.mif denoised.mif
mrdegibbs denoised.mif unrung.mif
mrgrid unrung.mif regrid fine.mif -voxel 2
dwi2mask fine.mif mask.mif
dwi2tensor fine.mif tensor.mif -mask mask.mif
dwi2response fa unrung.mif response.txt -lmax 4
dwi2fod csd fine.mif response.txt fod.mif -mask mask.mif -lmax 4
tckgen fod.mif tracks.tck -seed_image mask.mif -mask mask.mif -select 20000
"""


def run_app(folder: Path, *flags: object, app: Sequence[str] = APP, bids: object = "bids") -> Cost:
    shutil.rmtree(folder / "out", ignore_errors=True)
    return Cost.of([*app, bids, "out", "participant", "--nprocs", thread_count(), *flags], folder)


def _megabytes(folder: Path) -> str:
    return f"{sum(file.stat().st_size for file in folder.rglob('*')) / 1e6:.0f} MB"


def write_ulf_subject(root: Path, seed: int = 0) -> Path:
    image = root / f"sub-{seed}" / "dwi" / f"sub-{seed}_dwi.nii.gz"
    image.parent.mkdir(parents=True)
    write_scan(ulf_test.simulate(seed, motion=True).scan, image)
    (root / "dwi.json").write_text(json.dumps({"MagneticFieldStrength": 0.064}))
    return image


def write_large_subject(
    root: Path, shape: tuple[int, ...], size: float, each: int, shells: int
) -> float:
    """The real 3 T head's tensors, with noise and motion. Gives the series' GB in float32."""
    head, rng = ulf_test.high_field_head(ulf_test.SUBJECT), np.random.default_rng(0)
    grid = Grid.centred(shape, size).shifted(brain_centre(head))
    gradients = shell_gradients(each, *np.linspace(3000 / shells, 3000, shells))
    tensor = Tensor(
        *(resample(image, head.grid, grid) for image in (head.tensor.diffusivity, head.tensor.s0))
    )
    level = np.median(tensor.s0[tensor.s0 > 0])
    data = np.empty((*shape, len(gradients)), np.int16, order="F")
    for volume in range(len(gradients)):
        signal = tensor.predict(gradients[[volume]])[..., 0] / level
        signal = ndimage.shift(signal, rng.normal(0, 0.3, 3), order=1)
        noise = rng.standard_normal((2, *shape), np.float32) / 30
        data[..., volume] = 1000 * np.hypot(signal.clip(max=20) + noise[0], noise[1])
    files = SeriesFiles.beside(root / "sub-0" / "dwi" / "sub-0_dwi.nii.gz")
    files.image.parent.mkdir(parents=True)
    nib.save(nib.Nifti1Image(data, grid.affine), files.image)
    write_table(gradients, grid.affine, files.bval, files.bvec)
    (root / "dwi.json").write_text(json.dumps({"MagneticFieldStrength": 3}))
    return 4 * data.size / 1e9


def _chain(image: Path, threads: int) -> str:
    """A shell command that runs the chain in a new folder beside the image's."""
    (folder := image.parents[3] / image.parents[1].name).mkdir(exist_ok=True)
    for file in image.parent.iterdir():
        shutil.copy(file, folder / file.name.partition("_")[2])
    lines = (
        f"{line} -nthreads {threads} -quiet -force" for line in MRTRIX_CHAIN.split("\n")[1:-1]
    )
    return " && ".join([f"cd {folder}", *lines])


def in_turn(*runs: Callable[[], Cost], repeats: int = 5) -> list[Cost]:
    """Each run's median cost. They take turns, so that a machine's slow spell meets them all."""
    costs = [[astuple(run()) for run in runs] for _ in range(repeats)]
    return [Cost(*each) for each in np.median(costs, axis=0)]


def _against_chain(folder: Path, count: int, repeats: int) -> dict[str, str]:
    """The chains run as many at a time as there are cores, as the app's scans do."""
    images = [write_ulf_subject(folder / "bids", seed) for seed in range(count)]
    jobs = min(count, thread_count())
    chains = [_chain(image, thread_count() // jobs) for image in images]
    script = "".join(f'({" && ".join(chains[n::jobs])}) & jobs="$jobs $!"; ' for n in range(jobs))
    script += "for job in $jobs; do wait $job || exit 1; done"
    chain = partial(Cost.of, ["sh", "-c", script], folder)
    ours, theirs = in_turn(partial(run_app, folder), chain, repeats=repeats)
    return ours.cells() | {
        "Output": _megabytes(folder / "out"),
        "MRtrix3 chain": f"{theirs.seconds:.1f} s",
        "Time over the chain's": f"{ours.seconds / theirs.seconds:.2f}",
    }


def ulf(folder: Path) -> Rows:
    """One scan, as the median of five runs, and then ten scans once."""
    for name, count, repeats in ("One", 1, 5), ("Ten", 10, 1):
        yield {"64 mT scans": name} | _against_chain(folder / name, count, repeats)


def clinical(folder: Path) -> Rows:
    if "ULFDMRI_PREVIOUS" not in os.environ:
        print("ULFDMRI_PREVIOUS is not set, so there is nothing to compare.", file=sys.stderr)
        return
    Cost.of([TOOL, "simulate", "bids", "--protocol", "clinical"], folder)
    runs = {
        "0.2.0": partial(run_app, folder, app=[os.environ["ULFDMRI_PREVIOUS"], *APP[1:]]),
        "This version": partial(run_app, folder),
        "With `--find-lesions`": partial(run_app, folder, "--find-lesions"),
    }
    yield from _against_the_first("A clinical scan", runs)


def busy(folder: Path) -> Rows:
    """On two cores of Linux, one of which another program keeps busy throughout."""
    write_ulf_subject(folder / "bids")
    taken, free = map(str, sorted(os.sched_getaffinity(0))[:2])

    def on(*cores: str) -> Cost:
        return run_app(
            folder, "--nprocs", len(cores), app=["taskset", "-c", ",".join(cores), *APP]
        )

    runs = {"The free core": partial(on, free), "Both cores": partial(on, taken, free)}
    with subprocess.Popen(["taskset", "-c", taken, "sh", "-c", "while :; do :; done"]) as other:
        try:
            yield from _against_the_first("Beside a busy core, on", runs)
        finally:
            other.kill()


def _against_the_first(heading: str, runs: dict[str, Callable[[], Cost]]) -> Rows:
    costs = in_turn(*runs.values())
    for name, cost in zip(runs, costs, strict=True):
        ratio = f"{cost.seconds / costs[0].seconds:.2f}"
        yield {heading: name, "Time": f"{cost.seconds:.1f} s", "Over the first": ratio}


def _against_the_series(name: str, cost: Cost, folder: Path, size: float) -> dict[str, str]:
    limit = f"{4 * size + 0.6:.2f} GB"
    output = _megabytes(folder / "out")
    return {"Version": name, **cost.cells(), "Four series + 0.6 GB": limit, "Output": output}


def large(folder: Path) -> Rows:
    size = write_large_subject(folder / "bids", (140, 140, 81), 1.7, 25, 4)
    yield _against_the_series("This one", run_app(folder), folder, size)
    if python := os.environ.get("ULFDMRI_RELEASED"):
        yield _against_the_series("0.1.0", run_app(folder, app=[python, *APP[1:]]), folder, size)


def hcp(folder: Path) -> Rows:
    size = write_large_subject(folder / "bids", (145, 174, 145), 1.25, 96, 3)
    args = parse([folder / "bids", folder / "out", "participant"])
    asked = gigabytes_needed(plan_jobs(args, Terminal()).jobs[0].plan) * 2**30 / 1e9
    cells = run_app(folder).cells() | {"Asked of SLURM": f"{asked:.1f} GB"}
    yield {"Series of HCP's size": f"{size:.1f} GB", "Cores": str(thread_count()), **cells}


def others(folder: Path) -> Rows:
    yield {"Run": "`--help`"} | Cost.of([*APP, "--help"], folder).cells()
    for label, size in (("achieva", 3), ("trio2mm", 2)):
        cost = run_app(folder, "--participant-label", label, bids=data_folder() / "scans")
        yield {"Run": f"`sub-{label}`, {size} mm"} | cost.cells()
    image = write_ulf_subject(folder / "bids")
    for number in range(1, 1000):
        (subject := folder / "bids" / f"sub-{number}" / "dwi").mkdir(parents=True)
        for file in image.parent.iterdir():
            (subject / file.name.replace("sub-0", f"sub-{number}")).symlink_to(file)
    began = time.perf_counter()
    command = [*APP, "bids", "many", "participant", "--participant-label", "500"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as app:
        next(line for line in app.stdout or () if "] preprocessing" in line)
        seconds = time.perf_counter() - began
        app.terminate()
    name = "To the first step, for one subject of 1,000"
    yield {"Run": name, "Time": f"{seconds:.1f} s", "Largest process": ""}


if __name__ == "__main__":
    tables = {table.__name__: table for table in (others, ulf, clinical, busy, large, hcp)}
    precompile()
    for chosen in sys.argv[1:] or tables:
        with tempfile.TemporaryDirectory() as scratch:
            print_table(tables[chosen](Path(scratch)))
