"""Whatever PyTorch computes, on a GPU beside the CPU. It fails if their results differ.

``make cuda`` runs it. An argument names another device than ``cuda``.
"""

import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import print_table, timed
from ulfdmri import InputError, run_tool
from ulfdmri.algorithms.fod.methods import FOD
from ulfdmri.algorithms.fod.options import FodOptions
from ulfdmri.algorithms.io.array_files import read_arrays
from ulfdmri.algorithms.learning.devices import choose_device
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.scanner import acquire
from ulfdmri.algorithms.superres.angular import default_table
from ulfdmri.algorithms.superres.methods import SUPERRES, UPSAMPLING, SuperresOptions
from ulfdmri.pipeline.cli.tools.train import MODELS

#: The RMS difference that is allowed, as a share of the result's RMS. A GPU rounds more coarsely.
TOLERANCE = 0.02


def losses(model: str, device: str) -> np.ndarray:
    """The validation loss before and after five steps of training."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "weights.safetensors")
        flags = ["--synthetic", 1, "--steps", 5, "--precision", "float32", "--device", device]
        assert run_tool(["train", model, path, *flags]) == 0
        history = read_arrays(path, f"ulfdmri {model} 9", "")[1]["history"]
    return np.array([row["validation"] for row in history])


def cases() -> Iterator[tuple[str, Callable[[str], np.ndarray]]]:
    made = acquire(synthetic_brain(3), Effects())
    scan, mask = made.scan, made.mask
    targets = {
        SUPERRES.methods["diffsr"]: scan.grid.with_resolution(2),
        UPSAMPLING.methods["pccnn"]: default_table(scan.gradients),
    }
    for name, (method, target) in zip(("diffsr", "pccnn"), targets.items(), strict=True):
        yield name, lambda d, m=method, t=target: m(scan, mask, t, SuperresOptions(d)).data
    for name in ("shd-tv", "rumba-tv"):
        yield name, lambda d, m=FOD.methods[name]: m(scan, mask, FodOptions(device=d)).wm
    yield from ((f"train {model}", partial(losses, model)) for model in MODELS)


def rows(device: str) -> Iterator[dict[str, str]]:
    differing = []
    for name, run in cases():
        (expected, on_cpu), (found, seconds) = timed(run, "cpu"), timed(run, device)
        difference = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        yield {
            "Method": f"`{name}`",
            "CPU": f"{on_cpu:.1f} s",
            device: f"{seconds:.1f} s",
            "Difference": f"{difference:.2%}",
        }
        if not difference < TOLERANCE:
            differing.append(name)
    if differing:
        sys.exit(f"These give another result on {device}: {', '.join(differing)}.")


if __name__ == "__main__":
    try:
        chosen = choose_device(sys.argv[1] if sys.argv[1:] else "cuda").type
    except InputError as error:
        sys.exit(f"There is no GPU to try: {error.cause}. With one, run make cuda FLAVOUR=cuda.")
    with warnings.catch_warnings(action="ignore"):
        print_table(rows(chosen))
