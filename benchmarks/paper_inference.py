"""The networks that `benchmarks.paper_networks` has trained, used through the real commands.

python -m benchmarks.paper_inference [MODEL ...]

Each simulated scan fills a whole tile of SHD and PCCNN, which is what sets their memory. DiffSR
has no tiles, so its memory grows with the scan.
"""

import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from torch import nn

from benchmarks import ulf_test
from benchmarks.common import print_table
from benchmarks.costs import Cost
from benchmarks.fod import LOW_B, crossing_scan
from benchmarks.paper_networks import FORMATS, weights_of
from benchmarks.upsampling import SNR, error, split
from testbed.crossings import Crossings
from testbed.peak_metrics import score_peaks
from ulfdmri.algorithms.dwi.files import read_scan, write_scan
from ulfdmri.algorithms.dwi.nifti import read_image, write_image
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.fod.shd.network import SHD
from ulfdmri.algorithms.learning.loop import seeded
from ulfdmri.algorithms.learning.weights import Weights
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.protocols import shell_gradients
from ulfdmri.algorithms.simulate.scanner import magnitude_noise
from ulfdmri.algorithms.superres.diffsr.network import DiffSR
from ulfdmri.algorithms.superres.pccnn.network import PCCNN
from ulfdmri.pipeline.execution.resources import BASE_GIGABYTES, LARGE_NETWORKS


@dataclass(frozen=True)
class Trial:
    """A command that ends in its choice of method, which is ``learned`` or ``plain``."""

    network: Callable[..., nn.Module]
    scan: Scan
    mask: np.ndarray
    command: str
    learned: str
    plain: str
    score: Callable[[Path], str]


def deconvolution(folder: Path) -> Trial:
    phantom = Crossings.blocks([45, 60, 75, 90])

    def score(folder: Path) -> str:
        scores = score_peaks(read_image(folder / "peaks.nii")[0], phantom.peaks)
        return f"Angular error {scores.angular_error.mean():.1f}°"

    scan, mask = crossing_scan(phantom, *LOW_B), np.ones(phantom.grid.shape, bool)
    command = "fod dwi.nii out.nii --peaks peaks.nii --response 1.7e-3 3e-4 --model"
    return Trial(SHD, scan, mask, command, "shd-tv", "csd", score)


def upsampling(folder: Path) -> Trial:
    """From 20 directions to 20 others, in a cube of 26 voxels."""
    brain, gradients = synthetic_brain(11), shell_gradients(40, 1000)
    box = tuple(slice(side // 2 - 13, side // 2 + 13) for side in brain.grid.shape)
    signal, mask = brain.compartments().within(box).signal(gradients), brain.mask[box]
    clean = Scan(signal, brain.grid.cropped(box).affine, gradients)
    noisy = clean.with_data(magnitude_noise(signal, 1 / SNR, 1, np.random.default_rng(0)))
    given, others = split(noisy, 20, gradients.shells[1000])
    write_scan(clean.select(np.r_[0, others]), folder / "truth.nii")

    def score(folder: Path) -> str:
        found = read_scan(folder / "out.nii").select(np.s_[1:])
        return f"Absolute error {error(found, clean.select(others), mask):.2%}"

    command = "upsample dwi.nii out.nii --bval truth.bval --bvec truth.bvec --method"
    return Trial(PCCNN, given, mask, command, "pccnn", "sh", score)


def super_resolution(folder: Path) -> Trial:
    simulation = ulf_test.simulate(0, bias=False)

    def score(folder: Path) -> str:
        scores = ulf_test.score(read_scan(folder / "out.nii"), order=3)
        return f"V1 error {scores.v1:.1f}°, FA r {scores.fa_r:.2f}"

    command = "superres dwi.nii out.nii --method"
    return Trial(DiffSR, simulation.scan, simulation.mask, command, "diffsr", "cubic", score)


TRIALS = dict(zip(FORMATS, (deconvolution, upsampling, super_resolution), strict=True))


def save_untrained(model: str, trial: Trial, path: Path) -> None:
    """The trained network as it was before its first step."""
    trained, architecture = FORMATS[model].read(weights_of(model))
    network = seeded(partial(trial.network, architecture), trained.details["seed"])
    Weights.of(trained.label, network.state_dict(), **trained.details).save(path)


def row(model: str, folder: Path) -> dict[str, object]:
    trial = TRIALS[model](folder)
    write_scan(trial.scan, folder / "dwi.nii")
    write_image(folder / "mask.nii", trial.mask, trial.scan.affine)
    save_untrained(model, trial, untrained := folder / "untrained.safetensors")

    def run(*method: object) -> tuple[Cost, str]:
        cost = Cost.of_tool(folder, *trial.command.split(), *method, "--mask", "mask.nii")
        return cost, trial.score(folder)

    cost, score = run(trial.learned, f"--{model}-weights", weights_of(model))
    volumes = trial.scan.gradients.direction_count
    allowed = BASE_GIGABYTES + LARGE_NETWORKS[model].gigabytes(volumes)
    return {
        "Network": f"`{model}`",
        "Voxels": f"{trial.mask.sum():,}",
        "Without a network": f"`{trial.plain}`: {run(trial.plain)[1]}",
        "Untrained": run(trial.learned, f"--{model}-weights", untrained)[1],
        "Trained": score,
        "Shipped weights": run(trial.learned)[1],
        "CPU time": f"{cost.cpu_seconds:.0f} s",
        "Peak memory": f"{cost.gigabytes:.1f} GB",
        "Allowed for": f"{allowed * 2**30 / 1e9:.1f} GB",
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        rows = (row(model, Path(scratch)) for model in sys.argv[1:] or TRIALS)
        print_table(rows, keep_other_rows=True)
