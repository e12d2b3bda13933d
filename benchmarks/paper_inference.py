"""The networks that `benchmarks.paper_networks` has trained, used through the real commands.

python -m benchmarks.paper_inference [MODEL ...]

Each simulated scan fills a whole tile of its network, which is what sets the memory.
"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks import ulf_test
from benchmarks.common import print_table
from benchmarks.costs import Cost
from benchmarks.fod import LOW_B, crossing_scan
from benchmarks.paper_networks import INTERVALS, checkpoint
from benchmarks.upsampling import SNR, error, split
from testbed.crossings import Crossings
from testbed.peak_metrics import score_peaks
from ulfdmri.algorithms.dwi.files import read_scan, write_scan
from ulfdmri.algorithms.dwi.nifti import read_image, write_image
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.fod.shd import configurations as shd
from ulfdmri.algorithms.learning.weights import ModelFormat, Weights
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.protocols import shell_gradients
from ulfdmri.algorithms.simulate.scanner import magnitude_noise
from ulfdmri.algorithms.superres.diffsr import configurations as diffsr
from ulfdmri.algorithms.superres.pccnn import configurations as pccnn
from ulfdmri.pipeline.execution.resources import BASE_GIGABYTES, large_network_gigabytes


@dataclass(frozen=True)
class Trial:
    """A command that ends in its choice of method, which is ``learned`` or ``plain``."""

    form: ModelFormat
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
    return Trial(shd.FORMAT, scan, mask, command, "shd-tv", "csd", score)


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
    return Trial(pccnn.FORMAT, given, mask, command, "pccnn", "sh", score)


def super_resolution(folder: Path) -> Trial:
    simulation = ulf_test.simulate(0, bias=False)

    def score(folder: Path) -> str:
        scores = ulf_test.score(read_scan(folder / "out.nii"), order=3)
        return f"V1 error {scores.v1:.1f}°, FA r {scores.fa_r:.2f}"

    command = "superres dwi.nii out.nii --method"
    return Trial(
        diffsr.FORMAT, simulation.scan, simulation.mask, command, "diffsr", "cubic", score
    )


TRIALS = dict(zip(INTERVALS, (deconvolution, upsampling, super_resolution), strict=True))


def save_weights(form: ModelFormat, path: Path) -> None:
    """The network in the checkpoint, as ``train`` would write it at the end of its schedule."""
    saved = checkpoint(form.name)
    names = (name for name in saved.arrays if name.startswith("network/"))
    arrays = {name.removeprefix("network/"): saved.arrays[name] for name in names}
    Weights(form.label, arrays, saved.details["recipe"]).save(path)


def rows(models: list[str], folder: Path) -> Iterator[dict[str, object]]:
    for model in models:
        trial = TRIALS[model](folder)
        write_scan(trial.scan, folder / "dwi.nii")
        write_image(folder / "mask.nii", trial.mask, trial.scan.affine)
        save_weights(trial.form, weights := folder / "paper.safetensors")
        words, masked = trial.command.split(), ("--mask", "mask.nii")
        Cost.of_tool(folder, *words, trial.plain, *masked)
        plain = trial.score(folder)
        cost = Cost.of_tool(folder, *words, trial.learned, *masked, f"--{model}-weights", weights)
        allowed = BASE_GIGABYTES + large_network_gigabytes(
            model, trial.scan.gradients.direction_count
        )
        yield {
            "Network": f"`{model}`",
            "Voxels": f"{trial.mask.sum():,}",
            "Without a network": f"`{trial.plain}`: {plain}",
            "With it": trial.score(folder),
            "CPU time": f"{cost.cpu_seconds:.0f} s",
            "Peak memory": f"{cost.gigabytes:.1f} GB",
            "Allowed for": f"{allowed * 2**30 / 1e9:.1f} GB",
        }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_table(rows(sys.argv[1:] or list(TRIALS), Path(scratch)))
