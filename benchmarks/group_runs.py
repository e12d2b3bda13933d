"""Running the whole app on simulated scans, in a cache from which a stopped benchmark resumes."""

import contextlib
import json
import sys
from collections.abc import Callable
from pathlib import Path

from ulfdmri.algorithms.dwi.files import write_scan
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.io.atomic import staged_folder, write_text
from ulfdmri.algorithms.numerics.threads import thread_count
from ulfdmri.pipeline.cli.app import main


def add_scan(dataset: Path, name: str, simulate: Callable[[], Scan]) -> None:
    """Put a 64 mT scan into a BIDS dataset, unless it is there."""
    description = {"Name": "Simulated", "BIDSVersion": "1.10.0"}
    write_text(dataset / "dataset_description.json", json.dumps(description))
    write_text(dataset / "dwi.json", json.dumps({"MagneticFieldStrength": 0.064}))
    folder = dataset / name.split("_")[0] / "dwi"
    if not (folder / f"{name}_dwi.nii.gz").exists():
        with staged_folder(folder) as staging:
            write_scan(simulate(), staging / f"{name}_dwi.nii.gz")


def run_app(dataset: Path, output: Path, level: str, *flags: object) -> None:
    """With the default methods. Bundles have their own seeds, so few other streamlines will do."""
    words = [dataset, output, level, "--nprocs", thread_count(), "--streamlines", 500, *flags]
    with contextlib.redirect_stdout(sys.stderr):
        if status := main(list(map(str, words))):
            raise SystemExit(status)
