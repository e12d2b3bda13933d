"""Motion correction at high field: synthetic scans with known truth, and real 3 T scans."""

from collections.abc import Iterator

import numpy as np

from benchmarks.common import print_table, real_scan
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle, hemisphere
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.preprocess.mask import brain_mask
from ulfdmri.algorithms.preprocess.motion.methods import MOTION
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.protocols import ulf_grid
from ulfdmri.algorithms.simulate.scanner import acquire

REAL = ("sub-galan_acq-ortho", "sub-decubitus", "sub-xa30_dir-AP")
SIMULATED = {
    "Still": Effects(snr=30),
    "Motion and eddy currents": Effects(snr=30, motion=0.7, eddy_currents=1.0),
}


def corrections(scan: Scan) -> dict[str, Scan]:
    mask = brain_mask(scan)
    return {"none": scan} | {
        name: run(scan, mask).apply(scan) for name, run in MOTION.methods.items()
    }


def simulated_rows() -> Iterator[dict[str, str]]:
    """V1 error where FA > 0.35 and FA error over the brain, against a still, noise-free scan."""
    head = synthetic_brain(seed=5)
    grid = ulf_grid(head, voxel_size=3.0)
    gradients = Gradients(np.array([0] + [1000] * 16), np.vstack([np.zeros(3), hemisphere(16)]))
    clean = acquire(head, Effects(snr=np.inf), 0, gradients, grid)
    true = fit_tensor(clean.scan, clean.mask)
    for kind, effects in SIMULATED.items():
        row = {"Synthetic scan": kind}
        for name, scan in corrections(acquire(head, effects, 0, gradients, grid).scan).items():
            fit = fit_tensor(scan, clean.mask)
            v1 = axis_angle(fit.v1, true.v1)[true.fa > 0.35].mean()
            row[name] = f"{v1:.1f}°, {np.abs(fit.fa - true.fa)[clean.mask].mean():.3f}"
        yield row


def real_rows() -> Iterator[dict[str, str]]:
    """The tensor's mean absolute misfit over the brain, as a share of the weighted signal."""
    for name in REAL:
        raw = read_scan(real_scan(name))
        mask, row = brain_mask(raw), {"Real scan": name}
        for method, scan in corrections(raw).items():
            misfit = np.abs(fit_tensor(scan, mask).predict(scan.gradients) - scan.data)[mask]
            row[method] = f"{misfit.mean() / scan.mean_weighted[mask].mean():.1%}"
        yield row


if __name__ == "__main__":
    print_table(simulated_rows())
    print_table(real_rows())
