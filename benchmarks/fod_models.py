"""Every FOD model on the middle of the ISBI 2013 phantom.

The b0 SNR is 20, and responses are estimated from each scan. Peaks are scored where fibres fill
over half of the voxel. Name models to run only those.
"""

import sys
import time
import warnings
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from benchmarks.common import print_table
from benchmarks.fod_choice import PROTOCOLS, isbi_middle, phantom_scan
from testbed.detection import detection
from ulfdmri.algorithms.dwi.protocol import Protocol
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.errors import ScanWarning
from ulfdmri.algorithms.evaluation.fod_metrics import angular_correlation
from ulfdmri.algorithms.fod.methods import FOD
from ulfdmri.algorithms.fod.options import FodOptions
from ulfdmri.algorithms.fod.result import Fod

#: The σ in voxels of the baseline's Gaussian. It was chosen on this phantom.
SMOOTHING = 0.6
MODELS = ["csd", "smoothed csd", *list(FOD.methods)[1:]]


def fitted(name: str, scan: Scan, mask: np.ndarray, options: FodOptions | None = None) -> Fod:
    """Any FOD model, or the baseline for those that pool neighbours: CSD after a Gaussian."""
    if name == "smoothed csd":
        scan = scan.with_data(ndimage.gaussian_filter(scan.data, SMOOTHING, axes=(0, 1, 2)))
    return FOD.methods[name.split()[-1]](scan, mask, options or FodOptions())


def rows(models: list[str]) -> Iterator[dict[str, str]]:
    phantom, mask = isbi_middle()
    fibres = phantom.wm > 0.5
    true_peaks, true_fods = phantom.peaks()[fibres], phantom.fods()[fibres]
    for label in ("9, b=700", "29, b=1000", "3 × 30, b=1000 to 3000"):
        gradients = PROTOCOLS[label]
        scan = phantom_scan(phantom, gradients)
        for name in models:
            if FOD.methods[name.split()[-1]].obstacle(Protocol(scan.grid, gradients)):
                continue
            start = time.process_time()
            fod = fitted(name, scan, mask)
            seconds, found = time.process_time() - start, detection(fod.peaks[fibres], true_peaks)
            yield {
                "Directions": label,
                "Model": f"`{name}`",
                "F1": f"{found.f1:.3f}",
                "PR AUC": f"{found.area:.3f}",
                "False +": f"{found.false_positives:.1%}",
                "False −": f"{found.false_negatives:.1%}",
                "Angular error": f"{found.angular_error:.1f}°",
                "FOD correlation": f"{angular_correlation(fod.wm[fibres], true_fods).mean():.2f}",
                "WM fraction error": f"{np.abs(fod.wm_fraction - phantom.wm)[mask].mean():.2f}",
                "CPU time": f"{seconds:.1f} s",
            }
            label = ""


if __name__ == "__main__":
    warnings.simplefilter("ignore", ScanWarning)
    print_table(rows(sys.argv[1:] or MODELS))
