"""The speed and memory of tractography.

python -m benchmarks.tract_speed [ulf] [tckgen] [peers] [million]
"""

import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from dipy.tracking.streamline import length

from testbed.tracking_peer import dipy_streamlines
from ulfdmri.algorithms.dwi.files import SeriesFiles, read_scan
from ulfdmri.algorithms.dwi.nifti import read_image, write_image
from ulfdmri.algorithms.numerics.threads import thread_count
from ulfdmri.algorithms.preprocess.mask import brain_mask
from ulfdmri.algorithms.tracts.bundles import track_bundles
from ulfdmri.algorithms.tracts.definitions import load_definitions
from ulfdmri.algorithms.tracts.field import fibre_field
from ulfdmri.algorithms.tracts.files import read_fod, read_tractogram, write_tractogram
from ulfdmri.algorithms.tracts.tracker import probabilistic

from .common import print_table, real_scan, timed
from .costs import TOOL, Cost
from .tract_inputs import ulf_inputs

STREAMLINES = 20_000
_TCKGEN = "tckgen fod.nii out.tck -seed_image mask.nii -mask mask.nii -select"
Rows = Iterator[dict[str, object]]


def run(folder: Path, *words: object) -> Cost:
    """A command of ours or of MRtrix3's."""
    if words[0] == TOOL:
        return Cost.of_tool(folder, *words[1:])
    return Cost.of([*words, "-quiet", "-force", "-nthreads", thread_count()], folder)


def ulf(folder: Path) -> Rows:
    inputs, start = ulf_inputs(), time.process_time()
    tracker, setup = timed(inputs.tracker)
    _, whole_brain = timed(tracker.whole_brain, STREAMLINES)
    _, bundles = timed(track_bundles, tracker, load_definitions(), inputs.template.to_template)
    yield {
        "Set-up": f"{setup:.1f} s",
        f"{STREAMLINES:,} streamlines": f"{whole_brain:.1f} s",
        "24 bundles": f"{bundles:.1f} s",
        "In all": f"{setup + whole_brain + bundles:.1f} s",
        "CPU time": f"{time.process_time() - start:.1f} s",
    }


def _mrtrix_fod(folder: Path) -> np.ndarray:
    """Write MRtrix3's FOD of sub-sagittal, and give its mask."""
    files = SeriesFiles.beside(real_scan("sub-sagittal_run-1"))
    scan = read_scan(files.image)
    mask = brain_mask(scan)
    write_image(folder / "mask.nii", mask, scan.affine)
    options = "-mask", "mask.nii", "-fslgrad", files.bvec, files.bval
    run(folder, "dwi2response", "fa", files.image, "response.txt", *options)
    run(folder, "dwi2fod", "csd", files.image, "response.txt", "fod.nii", *options)
    return mask


def _density(folder: Path) -> np.ndarray:
    run(folder, "tckmap", "out.tck", "density.nii", "-template", "mask.nii")
    return read_image(folder / "density.nii")[0]


def tckgen(folder: Path) -> Rows:
    """Whole commands with their defaults."""
    mask = _mrtrix_fod(folder)
    ours = "track fod.nii out.tck --mask mask.nii --streamlines"
    commands = {"`tckgen`, iFOD2": _TCKGEN.split(), "`ulfdmri-tool track`": [TOOL, *ours.split()]}
    densities = []
    for name, command in commands.items():
        cost = run(folder, *command, STREAMLINES)
        metres = length(read_tractogram(folder / "out.tck")).sum() / 1000
        densities.append(_density(folder)[mask])
        yield {
            "Command": name,
            "Metres a second": f"{metres / cost.seconds:.0f}",
            "Metres a CPU second": f"{metres / cost.cpu_seconds:.0f}",
            "Density r with `tckgen`": f"{np.corrcoef(densities[0], densities[-1])[0, 1]:.2f}",
        }


def peers(folder: Path) -> Rows:
    """Density maps on that FOD. DIPY's tracker gets our field, weights and limits."""
    mask = _mrtrix_fod(folder)
    fod, grid = read_fod(folder / "fod.nii")
    field = fibre_field(fod, grid, mask)
    run(folder, *_TCKGEN.split(), STREAMLINES)
    found = {
        "Ours": probabilistic(field).whole_brain(STREAMLINES),
        "DIPY": dipy_streamlines(field, STREAMLINES),
        "`tckgen`": read_tractogram(folder / "out.tck"),
    }
    densities = {}
    for name, streamlines in found.items():
        write_tractogram(folder / "out.tck", streamlines, grid)
        densities[name] = _density(folder)[mask]
    for name, row in zip(found, np.corrcoef(list(densities.values())), strict=True):
        cells = {other: f"{r:.2f}" for other, r in zip(found, row, strict=True)}
        yield {"Density r": name} | cells


def million(folder: Path) -> Rows:
    inputs = ulf_inputs()
    for name, image in {"fod": inputs.fod, "fa": inputs.tensor.fa, "md": inputs.tensor.md}.items():
        write_image(folder / f"{name}.nii", image, inputs.grid.affine)
    words = "track fod.nii out.trx --fa fa.nii --md md.nii --streamlines 1000000"
    cost = run(folder, TOOL, *words.split())
    yield {
        "Streamlines": "1,000,000",
        "CPU time": f"{cost.cpu_seconds:.0f} s",
        "Peak memory": f"{cost.gigabytes:.1f} GB",
    }


if __name__ == "__main__":
    tables = {"ulf": ulf, "tckgen": tckgen, "peers": peers, "million": million}
    with TemporaryDirectory() as scratch:
        for table in sys.argv[1:] or tables:
            print_table(tables[table](Path(scratch)))
