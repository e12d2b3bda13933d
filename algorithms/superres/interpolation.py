"""Spline interpolation of a scan onto a finer grid with the same axes."""

import numpy as np

from ..dwi.grids import Grid
from ..dwi.sampling import regrid
from ..dwi.scan import Scan


def cubic(scan: Scan, mask: np.ndarray, target: Grid, options: object = None) -> Scan:
    """The scan on ``target`` by cubic splines, clipped at 0. The mask and options are unused."""
    return Scan(regrid(scan.data, scan.grid, target, 3).clip(0), target.affine, scan.gradients)


def trilinear(scan: Scan, mask: np.ndarray, target: Grid, options: object = None) -> Scan:
    """The scan on ``target`` by trilinear interpolation. The mask and options are unused."""
    return Scan(regrid(scan.data, scan.grid, target, 1), target.affine, scan.gradients)
