"""SHD: the crossing test, repeatability, and speed. Name tables to print only those.

The ISBI phantom is in `benchmarks.fod_models`.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import torch

from benchmarks import long_tr_test, ulf_test
from benchmarks.common import peak_gigabytes, print_table, real_scan, timed
from benchmarks.fod import ANGLES, LOW_B, columns, crossing_scan
from benchmarks.fod_models import fitted
from testbed.crossings import FIBRE, Crossings
from testbed.peak_metrics import score_peaks
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.errors import ScanWarning
from ulfdmri.algorithms.fod.methods import FOD
from ulfdmri.algorithms.fod.options import FodOptions
from ulfdmri.algorithms.fod.shd.configurations import ADAPTATION, CONFIGURATIONS
from ulfdmri.algorithms.fod.shd.inputs import CHANNELS
from ulfdmri.algorithms.fod.shd.network import SHD

Rows = Iterator[dict[str, str]]
SLAB = (slice(12, 90), slice(4, 98), slice(28, 40))


def crossings() -> Rows:
    phantom = Crossings.blocks(ANGLES)
    scan, mask = crossing_scan(phantom, *LOW_B), np.ones(phantom.grid.shape, bool)
    cases = {f"`{name}`": (name, None) for name in ("csd", "smoothed csd", "shd", "shd-tv")}
    for label, (name, steps) in (
        cases | {"`shd-tv`, adapted": ("shd-tv", ADAPTATION.steps)}
    ).items():
        peaks = fitted(name, scan, mask, FodOptions(FIBRE, steps)).peaks
        yield {"Model": label} | columns(score_peaks(peaks, phantom.peaks), ANGLES)


def repeatability() -> Rows:
    """Each half of sub-trio2mm is fitted alone. The white matter of a slab."""
    whole, head = read_scan(real_scan(ulf_test.SUBJECT)), long_tr_test.truth()
    scan = Scan(whole.data[SLAB], whole.grid.cropped(SLAB).affine, whole.gradients)
    half, white = len(scan.gradients) // 2, head.white_matter[SLAB]
    for name in ("csd", "smoothed csd", "shd-tv"):
        first, second = (
            fitted(name, scan.select(volumes), head.mask[SLAB]).peaks[white]
            for volumes in (slice(half), slice(half, None))
        )
        scores, largest = score_peaks(first, second), axis_angle(first[:, :3], second[:, :3])
        yield {
            "Model": f"`{name}`",
            "Largest peaks, median angle": f"{np.median(largest):.1f}°",
            "All peaks, mean angle": f"{scores.angular_error.mean():.1f}°",
            "Same peaks": f"{scores.success.mean():.0%}",
            "Peaks per voxel": f"{first.reshape(len(first), -1, 3).any(axis=2).sum(1).mean():.2f}",
        }


def _cost(network: SHD, side: int) -> tuple[float, int]:
    """The best time of a forward and backward pass, and the bytes that it keeps in between."""
    channels, kept = torch.rand(len(network.sphere.vertices), CHANNELS, side, side, side), {}

    def keep(tensor: torch.Tensor) -> torch.Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        network(channels)
    seconds = min(timed(lambda: network(channels).sum().backward())[1] for _ in range(3))
    return seconds, sum(kept.values())


def hemisphere() -> Rows:
    for name, configuration in CONFIGURATIONS.items():
        half, full = (_cost(SHD(configuration.architecture, full), 8) for full in (False, True))
        yield {
            "Network": f"`{name}`",
            "Full sphere": f"{full[0]:.2f} s, {full[1] / 1e6:.0f} MB",
            "Hemisphere": f"{half[0]:.2f} s, {half[1] / 1e6:.0f} MB",
            "Speed-up": f"{full[0] / half[0]:.1f}×",
            "Memory": f"{half[1] / full[1]:.0%}",
        }


def speed() -> Rows:
    """A whole brain of the long-TR case. The memory is that of this process."""
    simulation = long_tr_test.simulate(0, bias=False)
    for label, steps in (("Infer", None), ("Adapt and infer", ADAPTATION.steps)):
        options = FodOptions(iterations=steps)
        seconds = timed(FOD.methods["shd-tv"], simulation.scan, simulation.mask, options)[1]
        yield {"Work": label, "Time": f"{seconds:.0f} s", "Memory": f"{peak_gigabytes():.1f} GB"}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ScanWarning)
    tables = {table.__name__: table for table in (speed, hemisphere, crossings, repeatability)}
    for chosen in sys.argv[1:] or tables:
        print_table(tables[chosen]())
