"""The public functions on scans in memory. Each ``mask`` is (X, Y, Z), on the scan's grid."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from ..algorithms.bias.methods import BIAS
from ..algorithms.dwi import adc, nifti, tensor
from ..algorithms.dwi.files import SeriesFiles, read_series
from ..algorithms.dwi.gradients import Gradients
from ..algorithms.dwi.protocol import Protocol
from ..algorithms.dwi.resolution import with_measured_resolution
from ..algorithms.dwi.scan import Scan
from ..algorithms.errors import InputError, warn
from ..algorithms.fod.methods import FOD
from ..algorithms.fod.options import FodOptions
from ..algorithms.fod.result import Fod
from ..algorithms.methods import Family, Method
from ..algorithms.superres.angular import default_table
from ..algorithms.superres.methods import SUPERRES, UPSAMPLING
from .bids.sidecars import entities_of, sidecar_beside

FilePath = str | PathLike[str]


def read_scan(image: FilePath, bval: FilePath | None = None, bvec: FilePath | None = None) -> Scan:
    """Read a NIfTI series, with its gradient table in FSL's frame and any JSON sidecar.

    The ``.bval`` and ``.bvec`` files lie beside it, unless other paths are given. Raises
    `InputError` if it is unusable, and warns of anything that was repaired.
    """
    usual = SeriesFiles.beside(image)
    scan = read_series(
        [SeriesFiles(usual.image, Path(bval or usual.bval), Path(bvec or usual.bvec))]
    )
    try:
        scan = replace(scan, sidecar=sidecar_beside(usual.image))
    except InputError as error:
        warn(f"The sidecar was not read. {error}")
    return replace(scan, preprocessed=entities_of(usual.image).get("desc") == "preproc")


def write_image(path: FilePath, image: np.ndarray, scan: Scan) -> None:
    """Write a map or a mask (X, Y, Z[, C]) that lies on a scan's grid, as a NIfTI file."""
    if np.shape(image)[:3] != scan.grid.shape:
        raise ValueError(f"the image must begin with the scan's shape, {scan.grid.shape}")
    if not str(path).endswith((".nii", ".nii.gz")):
        raise ValueError(f"{path} must end in .nii or .nii.gz")
    nifti.write_image(Path(path), np.asarray(image), scan.affine)


def fit_adc(scan: Scan, mask: np.ndarray) -> np.ndarray:
    """The apparent diffusion coefficient (X, Y, Z) in mm²/s, from any number of directions.

    It is the slope of −log S against b, and is zero outside ``mask`` (X, Y, Z).
    """
    return adc.fit_adc(scan, checked_mask(mask, scan))[0]


def fit_tensor(scan: Scan, mask: np.ndarray) -> tensor.Tensor:
    """Fit a diffusion tensor in each voxel of ``mask`` (X, Y, Z) by weighted least squares.

    The tensors are in mm²/s and world RAS+.
    """
    return tensor.fit_tensor(scan, checked_mask(mask, scan))


def debias(scan: Scan, mask: np.ndarray, method: str = "beta-dsw") -> Scan:
    """The scan divided by the bias field that ``method`` estimates.

    ``mask`` (X, Y, Z) is the brain, on the scan's grid.
    """
    scan = _with_resolution(scan)
    return scan.with_data(scan.data / _method(BIAS, method, scan)(scan, checked_mask(mask, scan)))


def fit_fod(
    scan: Scan, mask: np.ndarray, model: str = "csd", response: tuple[float, float] | None = None
) -> Fod:
    """Fit fibre orientation distributions and their peaks within ``mask`` (X, Y, Z).

    The harmonics (X, Y, Z, C) are in MRtrix3's basis, world RAS+. ``response`` is a fibre's axial
    and radial diffusivity in mm²/s. None estimates it.
    """
    scan = _with_resolution(scan)
    return _method(FOD, model, scan)(scan, checked_mask(mask, scan), FodOptions(response))


def super_resolve(
    scan: Scan, mask: np.ndarray, method: str = "diffsr", resolution: float = 2.0
) -> Scan:
    """Super-resolve a scan to a grid of ``resolution`` mm, with the same axes and centre.

    ``mask`` (X, Y, Z) is the brain, on the scan's own grid.
    """
    target = scan.grid.with_resolution(resolution)
    scan = _with_resolution(scan)
    fine = _method(SUPERRES, method, scan)(scan, checked_mask(mask, scan), target)
    return replace(fine, sidecar=scan.sidecar, preprocessed=scan.preprocessed)


def upsample(
    scan: Scan, mask: np.ndarray, table: Gradients | None = None, method: str = "pccnn"
) -> Scan:
    """Predict a scan's volumes for another gradient table, on the scan's own grid.

    ``mask`` (X, Y, Z) is the brain. The default table has a b0, and 60 evenly spread directions on
    each shell.
    """
    table = default_table(scan.gradients) if table is None else table
    return _method(UPSAMPLING, method, scan)(scan, checked_mask(mask, scan), table)


def _with_resolution(scan: Scan) -> Scan:
    """The scan with its acquired voxel size (3,) in mm, measured from its images if unknown.

    A known size is kept, since a correction may hide the zero-filling that the measurement needs.
    """
    return with_measured_resolution(scan) if scan.resolution is None else scan


def _method(family: Family, name: str, scan: Scan) -> Method:
    if name not in family.methods:
        raise ValueError(f"{name!r} is not one of {', '.join(family.methods)}")
    return family.methods[family.choose(name, Protocol(scan.grid, scan.gradients)).method]


def checked_mask(mask: np.ndarray, scan: Scan) -> np.ndarray:
    """A user's mask as booleans (X, Y, Z), true where it is positive.

    Raises ValueError if it is all zero or lacks the shape of the scan's grid.
    """
    if np.shape(mask) != scan.grid.shape or not np.any(mask):
        raise ValueError(f"the mask must have the shape {scan.grid.shape}, and not be empty")
    return np.asarray(mask) > 0
