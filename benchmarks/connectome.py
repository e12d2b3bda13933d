"""Connectomes: against MRtrix3 on the same streamlines, between scans, and in time.

``python -m benchmarks.connectome [peer] [repeats] [low-field] [speed]``. The app's outputs are
cached.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import data_folder, peak_gigabytes, print_table, timed
from benchmarks.ulf_test import CACHE, simulate
from testbed.oblique_phantom import add_scan
from ulfdmri.algorithms.connectome.matrices import connectivity, end_regions, streamline_means
from ulfdmri.algorithms.connectome.tractogram import Tractogram
from ulfdmri.algorithms.connectome.weights import streamline_weights
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.measures import ScalarMaps
from ulfdmri.algorithms.dwi.nifti import read_image, write_image
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.numerics.threads import thread_count
from ulfdmri.algorithms.tracts.field import white_matter_of
from ulfdmri.algorithms.tracts.files import read_tractogram
from ulfdmri.pipeline.cli.app import main

OUT, LABEL = CACHE / "connectome", "Schaefer100Tian16"


def _processed(scan: str, bids: Path | None = None) -> str:
    """The start of the paths of a scan's outputs."""
    subject = scan.split("_")[0]
    if not (OUT / subject / "dwi").exists():
        flags = [
            "--participant-label",
            subject,
            "--tractogram-format",
            "tck",
            "--parcellation",
            data_folder() / f"parcellations/{LABEL}.nii.gz",
        ]
        assert main([bids or data_folder() / "scans", OUT, "participant", *flags]) == 0
    return f"{OUT}/{subject}/dwi/{scan}_"


def _matrix(base: str, measure: str = "count") -> np.ndarray:
    return pd.read_csv(
        f"{base}seg-{LABEL}_meas-{measure}_relmat.tsv", sep="\t", index_col=0
    ).to_numpy()


def _r(one: np.ndarray, other: np.ndarray, logs: bool = False) -> str:
    upper = np.triu_indices(len(one), 1)
    pair = np.array([one[upper], other[upper]])
    pair = pair[:, np.isfinite(pair).all(axis=0)]
    return f"{np.corrcoef(np.log1p(pair) if logs else pair)[0, 1]:.3f}"


class _Inputs:
    """What the app's own step is given, for ``sub-trio2mm``, which has one grid."""

    def __init__(self) -> None:
        self.base = base = _processed("sub-trio2mm")
        self.path = Path(f"{base}tract-wholebrain_track-probabilistic_tractogram.tck")
        scan, mask = (
            read_scan(f"{base}desc-preproc_dwi.nii.gz"),
            read_image(Path(f"{base}desc-brain_mask.nii.gz"))[0] > 0,
        )
        tensor, self.grid = fit_tensor(scan, mask), scan.grid
        self.maps, self.white = ScalarMaps.of_tensor(tensor, scan.grid), white_matter_of(tensor)
        self.fod = (
            read_image(Path(f"{base}model-csd_param-wm_dwimap.nii.gz"))[0]
            * (tensor.s0 / np.median(tensor.s0[mask]))[..., None]
        )
        self.labels = Path(f"{base}seg-{LABEL}_dseg.nii.gz")


def peer() -> Iterator[dict[str, str]]:
    own = _Inputs()
    with tempfile.TemporaryDirectory() as folder:

        def mrtrix(*words: object) -> None:
            subprocess.run(
                [*map(str, words), "-quiet", "-force", "-nthreads", str(thread_count())],
                check=True,
                cwd=folder,
            )

        def theirs(*flags: str) -> np.ndarray:
            mrtrix("tck2connectome", own.path, own.labels, "m.csv", "-symmetric", *flags)
            return np.loadtxt(f"{folder}/m.csv", delimiter=",")

        write_image(Path(folder, "fod.nii"), own.fod, own.grid.affine)
        write_image(Path(folder, "white.nii"), own.white.astype(float), own.grid.affine)
        mrtrix("tcksift2", own.path, "fod.nii", "w.txt", "-proc_mask", "white.nii")
        counts, weighted = theirs(), theirs("-tck_weights_in", "w.txt")
    ours = _matrix(own.base), _matrix(own.base, "weight")
    busy = np.where(counts >= 20, 1, np.nan)
    yield {
        "Counts, r": _r(ours[0], counts),
        "Weighted, r": _r(ours[1], weighted),
        "Our counts against its weighted, r": _r(ours[0], weighted),
        "Mean weight of edges of 20 or more, r": _r(
            busy * ours[1] / ours[0].clip(1), weighted / counts.clip(1)
        ),
    }


def repeats() -> Iterator[dict[str, str]]:
    first, second, stranger = (
        _matrix(_processed(scan))
        for scan in ("sub-sagittal_run-1", "sub-sagittal_run-2", "sub-trio2mm")
    )
    rng = np.random.default_rng(0)
    redrawn = (rng.poisson(np.nan_to_num(first)) for _ in range(2))
    yield {
        "Log counts, r: repeats": _r(first, second, True),
        "A stranger": _r(first, stranger, True),
        "Sampling alone": _r(*redrawn, True),
    }


def low_field() -> Iterator[dict[str, str]]:
    with tempfile.TemporaryDirectory() as folder:
        add_scan(
            Path(folder),
            "sub-ulf",
            simulate(0, motion=True).scan,
            sidecar={"MagneticFieldStrength": 0.064},
        )
        low = _matrix(_processed("sub-ulf", Path(folder)))
    same, stranger = (_matrix(_processed(scan)) for scan in ("sub-trio2mm", "sub-sagittal_run-1"))
    yield {
        "Log counts, r: 64 mT and the same head at 3 T": _r(low, same, True),
        "64 mT and a stranger at 3 T": _r(low, stranger, True),
        "That head and the stranger, both at 3 T": _r(same, stranger, True),
    }


def speed() -> Iterator[dict[str, str]]:
    """The app's tractogram is repeated, each time shifted a little, up to a million."""
    own, rng = _Inputs(), np.random.default_rng(0)
    few = Tractogram.of(read_tractogram(own.path)[:250_000])
    many = Tractogram(
        np.concatenate([few.points + rng.normal(0, 0.3, 3).astype("f4") for _ in range(4)]),
        np.tile(few.counts, 4),
    )
    regions = read_image(own.labels)[0].astype(int) - 1

    def all_of_it() -> None:
        weights = streamline_weights(many, own.fod, own.white, own.grid)
        connectivity(
            end_regions(many, regions, own.grid),
            np.ones(116, bool),
            weights,
            streamline_means(many, own.maps),
        )

    seconds = timed(all_of_it)[1]
    yield {
        "Streamlines": f"{len(many.counts):,}",
        "Threads": str(thread_count()),
        "Seconds": f"{seconds:.0f}",
        "Peak memory": f"{peak_gigabytes():.1f} GB",
    }


TABLES = {"peer": peer, "repeats": repeats, "low-field": low_field, "speed": speed}

if __name__ == "__main__":
    for table in sys.argv[1:] or TABLES:
        print_table(list(TABLES[table]()))
