"""Wall time and peak memory of whole runs, on two cores. Arguments choose among the cases."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks import ulf_test
from benchmarks.common import data_folder, print_table
from ulfdmri.algorithms.dwi.files import SeriesFiles, write_scan
from ulfdmri.algorithms.dwi.fsl_tables import write_table
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.sampling import resample
from ulfdmri.algorithms.dwi.tensor import Tensor
from ulfdmri.algorithms.simulate.heads import brain_centre
from ulfdmri.algorithms.simulate.protocols import shell_gradients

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


def measured(name: str, command: Sequence[object], folder: Path) -> dict[str, str]:
    start = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), cwd=folder, stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{name} failed.")
    seconds, gigabytes = time.perf_counter() - start, usage.ru_maxrss / 2**20
    return {"Run": name, "Time": f"{seconds:.1f} s", "Largest process": f"{gigabytes:.1f} GB"}


def write_ulf_subject(root: Path, seed: int = 0) -> Path:
    image = root / f"sub-{seed}" / "dwi" / f"sub-{seed}_dwi.nii.gz"
    image.parent.mkdir(parents=True)
    write_scan(ulf_test.simulate(seed, motion=True).scan, image)
    (root / "dwi.json").write_text(json.dumps({"MagneticFieldStrength": 0.064}))
    return image


def ulf(folder: Path) -> Iterator[dict[str, str]]:
    image = write_ulf_subject(folder / "bids")
    yield measured(
        "The 64 mT test with bias and motion",
        [*APP, "bids", "out", "participant", "--nprocs", 2, "-v"],
        folder,
    )
    for file in image.parent.iterdir():
        (folder / file.name.removeprefix("sub-0_")).symlink_to(file)
    script = " && ".join(f"{line} -nthreads 2 -quiet" for line in MRTRIX_CHAIN.strip().split("\n"))
    yield measured("A plain MRtrix3 chain on that scan", ["sh", "-c", script], folder)


def ten(folder: Path) -> Iterator[dict[str, str]]:
    for seed in range(10):
        write_ulf_subject(folder / "bids", seed)
    command = [*APP, "bids", "out", "participant", "--nprocs", 2]
    yield measured("Ten such scans, with other seeds", command, folder)


def real(folder: Path) -> Iterator[dict[str, str]]:
    for label, size in (("achieva", 3), ("trio2mm", 2)):
        command = [
            *APP,
            data_folder() / "scans",
            "out",
            "participant",
            "--participant-label",
            label,
        ]
        yield measured(f"`sub-{label}`, {size} mm", [*command, "--nprocs", 2, "-v"], folder)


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
    return 4 * data.size / 2**30


def start(folder: Path) -> Iterator[dict[str, str]]:
    yield measured("`--help`", [*APP, "--help"], folder)
    image = write_ulf_subject(folder / "bids")
    for number in range(1, 1000):
        (subject := folder / "bids" / f"sub-{number}" / "dwi").mkdir(parents=True)
        for file in image.parent.iterdir():
            (subject / file.name.replace("sub-0", f"sub-{number}")).symlink_to(file)
    began = time.perf_counter()
    command = [*APP, "bids", "out", "participant", "--participant-label", "500"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as app:
        next(line for line in app.stdout or () if "] preprocessing" in line)
        seconds = time.perf_counter() - began
        app.terminate()
    yield {
        "Run": "To the first step, for one subject of 1,000",
        "Time": f"{seconds:.1f} s",
        "Largest process": "",
    }


CASES = {case.__name__: case for case in (start, ulf, ten, real)}


def rows(cases: Iterable[str]) -> Iterator[dict[str, str]]:
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            yield from CASES[case](Path(folder))


if __name__ == "__main__":
    print_table(rows(sys.argv[1:] or CASES))
