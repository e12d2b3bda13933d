"""The public functions on scans in memory. Each ``mask`` is (X, Y, Z), on the scan's grid."""

import numpy as np

from ..algorithms.bias.methods import BIAS
from ..algorithms.dwi import tensor
from ..algorithms.dwi.gradients import Gradients
from ..algorithms.dwi.protocol import Protocol
from ..algorithms.dwi.resolution import with_measured_resolution
from ..algorithms.dwi.scan import Scan
from ..algorithms.fod.methods import FOD
from ..algorithms.fod.options import FodOptions
from ..algorithms.fod.result import Fod
from ..algorithms.methods import Family, Method
from ..algorithms.superres.angular import default_table
from ..algorithms.superres.methods import SUPERRES, UPSAMPLING


def fit_tensor(scan: Scan, mask: np.ndarray) -> tensor.Tensor:
    """Weighted least-squares tensors in mm²/s and world RAS+."""
    return tensor.fit_tensor(scan, _checked(mask, scan))


def debias(scan: Scan, mask: np.ndarray, method: str = "beta-dsw") -> Scan:
    """The scan divided by its estimated bias field."""
    return scan.with_data(scan.data / _method(BIAS, method, scan)(scan, _checked(mask, scan)))


def fit_fod(
    scan: Scan, mask: np.ndarray, model: str = "csd", response: tuple[float, float] | None = None
) -> Fod:
    """FODs, as harmonics (X, Y, Z, C) in MRtrix3's basis and world RAS+, with their peaks.

    ``response`` is a fibre's axial and radial diffusivity in mm²/s. None estimates it.
    """
    return _method(FOD, model, scan)(scan, _checked(mask, scan), FodOptions(response))


def super_resolve(
    scan: Scan, mask: np.ndarray, method: str = "diffsr", resolution: float = 2.0
) -> Scan:
    """The series on a grid of ``resolution`` mm, with the same axes and centre."""
    target, scan = scan.grid.with_resolution(resolution), with_measured_resolution(scan)
    return _method(SUPERRES, method, scan)(scan, _checked(mask, scan), target)


def upsample(
    scan: Scan, mask: np.ndarray, table: Gradients | None = None, method: str = "pccnn"
) -> Scan:
    """The volumes of a table: by default a b0, and 60 even directions on each shell."""
    table = default_table(scan.gradients) if table is None else table
    return _method(UPSAMPLING, method, scan)(scan, _checked(mask, scan), table)


def _method(family: Family, name: str, scan: Scan) -> Method:
    if name not in family.methods:
        raise ValueError(f"{name!r} is not one of {', '.join(family.methods)}")
    return family.methods[family.choose(name, Protocol(scan.grid, scan.gradients)).method]


def _checked(mask: np.ndarray, scan: Scan) -> np.ndarray:
    if np.shape(mask) != scan.grid.shape or not np.any(mask):
        raise ValueError(f"the mask must have the shape {scan.grid.shape}, and not be empty")
    return np.asarray(mask) > 0
