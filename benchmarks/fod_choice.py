"""What the harmonic orders rest on, and multi-tissue CSD against MRtrix3's.

The middle of the ISBI 2013 phantom is scanned with four protocols, at a b0 SNR of 20. Responses
are estimated from each scan. Peaks are scored where fibres fill over half of the voxel.
"""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from benchmarks import long_tr_test
from benchmarks.common import data_folder, print_table
from testbed.coils import coil_noise
from testbed.fod_peers import mrtrix_fods
from testbed.isbi import IsbiPhantom
from testbed.peak_metrics import score_peaks
from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.errors import ScanWarning
from ulfdmri.algorithms.fod import csd
from ulfdmri.algorithms.fod.methods import FOD
from ulfdmri.algorithms.fod.options import FodOptions
from ulfdmri.algorithms.fod.peaks import harmonic_peaks
from ulfdmri.algorithms.fod.response import fibre_response
from ulfdmri.algorithms.fod.tissues import isotropic_responses
from ulfdmri.algorithms.fod.voxels import attenuations
from ulfdmri.algorithms.simulate.protocols import shell_gradients, ulf_gradients

PROTOCOLS = {
    "9, b=700": ulf_gradients(9),
    "29, b=1000": shell_gradients(29, 1000),
    "64, b=3000": shell_gradients(64, 3000),
    "3 × 30, b=1000 to 3000": shell_gradients(30, 1000, 2000, 3000),
}
ORDERS = (4, 6, 8, 10)


def isbi_middle() -> tuple[IsbiPhantom, np.ndarray]:
    """The busiest part of the phantom, and a mask of its bundles, their rims and some water."""
    grid = Grid.centred((50, 50, 50), 2.0).cropped(np.s_[8:42, 16:40, 16:34])
    phantom = IsbiPhantom.read(data_folder() / "phantom" / "isbi2013_geometry.json", grid)
    return phantom, ndimage.binary_dilation(phantom.wm > 0.5, iterations=2) | (phantom.csf > 0)


def phantom_scan(phantom: IsbiPhantom, gradients: Gradients) -> Scan:
    data = coil_noise(phantom.signal(gradients), 1 / 20).matched_filter
    return Scan(data, phantom.grid.affine, gradients)


def _cell(peaks: np.ndarray, truth: np.ndarray) -> str:
    scores = score_peaks(peaks, truth)
    return f"{scores.angular_error.mean():.1f}°, {scores.success.mean():.0%}"


def _csd_peaks(scan: Scan, mask: np.ndarray, scored: Scan, order: int) -> np.ndarray:
    """CSD's peaks in all of ``scored``, with the response of ``scan``."""
    signal, weighted = attenuations(scored, scored.mean_b0 > 0)[0], ~scan.gradients.is_b0
    response = fibre_response(scan, mask, FodOptions())
    return harmonic_peaks(
        csd.deconvolve(signal[:, weighted], scan.gradients[weighted], response, order)
    )


def _column(signal: np.ndarray, gradients: Gradients) -> Scan:
    return Scan(signal[:, None, None], np.eye(4), gradients)


def _orders(phantom: IsbiPhantom, mask: np.ndarray) -> Iterator[dict[str, str]]:
    fibres = phantom.wm > 0.5
    protocols = list(PROTOCOLS.items())
    protocols.insert(1, ("12, b=1500", shell_gradients(12, 1500)))
    for label, gradients in protocols:
        scan, truth = phantom_scan(phantom, gradients), phantom.peaks()[fibres]
        scored = _column(scan.data[fibres], gradients)
        yield {"CSD; directions": label} | {
            f"Order {order}": _cell(_csd_peaks(scan, mask, scored, order), truth)
            for order in ORDERS
        }
    head, ulf = long_tr_test.truth(), long_tr_test.simulate(0, bias=False)
    signal = sample(ulf.scan.data, ulf.scan.grid, head.grid.points()[head.white_matter], 3).clip(
        1e-3
    )
    scored, v1 = _column(signal, ulf.scan.gradients), head.tensor.v1[head.white_matter]
    peaks = {order: _csd_peaks(ulf.scan, ulf.mask, scored, order)[:, :3] for order in ORDERS}
    yield {"CSD; directions": "Long-TR case: largest peak to true V1"} | {
        f"Order {order}": f"{axis_angle(peaks[order], v1).mean():.1f}°" for order in ORDERS
    }


def _against_mrtrix(phantom: IsbiPhantom, mask: np.ndarray) -> Iterator[dict[str, str]]:
    scan = phantom_scan(phantom, PROTOCOLS["3 × 30, b=1000 to 3000"])
    fibre = fibre_response(scan, mask, FodOptions())
    images = mrtrix_fods(scan, mask, fibre, *isotropic_responses(scan, mask, fibre).values())
    ours, fibres = FOD.methods["msmt"](scan, mask, FodOptions()), phantom.wm > 0.5
    angles = axis_angle(ours.peaks[fibres][:, :3], harmonic_peaks(images[0][fibres])[:, :3])
    fractions = np.stack([ours.wm_fraction, ours.gm, ours.csf], axis=-1)
    theirs = np.sqrt(4 * np.pi) * np.stack([image[..., 0] for image in images], axis=-1)
    errors = np.abs(fractions - theirs)[mask].max(axis=1)
    yield {
        "Against MRtrix3": "`msmt`",
        "Median peak angle": f"{np.median(angles):.2f}°",
        "Fraction difference, median and largest": f"{np.median(errors):.4f}, {errors.max():.4f}",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ScanWarning)
    middle = isbi_middle()
    for table in _orders, _against_mrtrix:
        print_table(table(*middle))
