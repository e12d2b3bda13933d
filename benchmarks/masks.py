"""The mask network beside a threshold, on simulated and real heads. Name tables to run only those.

`benchmarks.random_heads` has the app's masks of thirty more.
"""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import threshold_mask, ulf_test
from benchmarks.common import data_folder, dice, print_table
from testbed.scalp import outer_share
from ulfdmri import ScanWarning, brain_mask, read_scan
from ulfdmri.algorithms.dwi.files import SeriesFiles
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.nifti import read_mask
from ulfdmri.algorithms.dwi.scan import Scan

METHODS: dict[str, Callable[[Scan], np.ndarray]] = {
    "Network": brain_mask,
    "Threshold": threshold_mask.brain_mask,
}


def _cases() -> Iterator[tuple[str, Scan, np.ndarray]]:
    head = ulf_test.truth()
    small = Grid(head.grid.shape, np.diag([0.65, 0.65, 0.65, 1]) @ head.grid.affine)
    near_skull = np.linalg.norm(head.grid.points() - [50, 0, 15], axis=-1) < 40
    for name, changes in {
        "The 64 mT test": {"motion": True},
        "SNR 8": {"snr": 8},
        "One direction": {"directions": 1},
        "An infarct 80 mm wide, at the skull": {"brain": head.with_lesion(near_skull & head.mask)},
        "A head of 65% of the length": {"brain": replace(head, grid=small)},
    }.items():
        result = ulf_test.simulate(0, **changes)
        yield name, result.scan, result.mask
    result = ulf_test.simulate(0)
    scan, box = result.scan, np.s_[0:56, 0:64, 30:36]
    slab = Scan(scan.data[box], scan.grid.cropped(box).affine, scan.gradients)
    yield "A slab of 21 mm", slab, result.mask[box]
    yield "Already stripped", scan.with_data(scan.data * result.mask[..., None]), result.mask
    result = ulf_test.simulate(0, long_tr=True)
    yield "The long-TR case", result.scan, result.mask


def simulated() -> Iterator[dict[str, str]]:
    """Dice with the truth."""
    for name, scan, truth in _cases():
        scores = {label: f"{dice(mask(scan), truth):.3f}" for label, mask in METHODS.items()}
        yield {"Scan": name} | scores


def patients() -> Iterator[dict[str, str]]:
    """The share of the outer 5 mm in real 55 mT slices."""
    for image in sorted(data_folder().glob("ulf55/sub-*/dwi/*.nii.gz")):
        scan = read_scan(image)
        shares = {label: f"{outer_share(mask(scan), scan):.0%}" for label, mask in METHODS.items()}
        yield {"Patient": image.parents[1].name} | shares


def _dwi2mask(image: Path, grid: Grid) -> np.ndarray:
    files = SeriesFiles.beside(image)
    with tempfile.TemporaryDirectory() as folder:
        out, table = Path(folder, "mask.nii"), ["-fslgrad", files.bvec, files.bval]
        subprocess.run(["dwi2mask", image, out, *table, "-quiet"], check=True)
        return read_mask(out, grid)


def high_field() -> Iterator[dict[str, str]]:
    """Dice with MRtrix3's mask, which is a peer and no truth."""
    scores: dict[str, list[float]] = {label: [] for label in METHODS}
    for image in sorted(data_folder().glob("scans/sub-*/dwi/*_dwi.nii.gz")):
        scan = read_scan(image)
        peer = _dwi2mask(image, scan.grid)
        for label, mask in METHODS.items():
            scores[label].append(dice(mask(scan), peer))
    for name, summary in {"Mean": np.mean, "Least": np.min}.items():
        yield {"16 scans": name} | {key: f"{summary(each):.3f}" for key, each in scores.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ScanWarning)
    tables = {table.__name__: table for table in (simulated, patients, high_field)}
    for name in sys.argv[1:] or tables:
        print_table(tables[name]())
