"""A brain mask that the user gives."""

from pathlib import Path

import numpy as np

from ...dwi.nifti import read_drawn_mask
from ...dwi.sampling import resample_mask
from ...dwi.scan import Scan
from ...errors import InputError

#: A mask lies in the air if its median signal is below this share of the head's. By judgement.
_AIR = 0.15


def given_mask(path: Path, scan: Scan) -> np.ndarray:
    """Read the user's brain mask onto the scan's grid (X, Y, Z), from any grid of its world.

    Raises `InputError` if it is empty or misses the head.
    """
    mask, grid = read_drawn_mask(path)
    mask = mask if grid.matches(scan.grid) else resample_mask(mask, grid, scan.grid)
    b0 = scan.mean_b0
    if not mask.any() or np.median(b0[mask]) < _AIR * np.median(b0[b0 > b0.mean()]):
        cause = "it is empty, or does not lie on the scan's head"
        raise InputError(path, cause, "Draw it on this scan, or on an image aligned with it")
    return mask
