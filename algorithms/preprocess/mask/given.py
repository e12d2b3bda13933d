"""A brain mask that the user gives."""

from pathlib import Path

import numpy as np

from ...dwi.nifti import read_image
from ...dwi.sampling import resample_mask
from ...dwi.scan import Scan
from ...errors import InputError

#: A mask lies in the air if its median signal is below this share of the head's. By judgement.
_AIR = 0.15


def given_mask(path: Path, scan: Scan) -> np.ndarray:
    """(X, Y, Z) on the scan's grid, from a file on any grid of its world. Raises `InputError`.

    Voxels count from 0.5, or from half the highest value.
    """
    image, grid = read_image(path)
    if image.size != np.prod(grid.shape):
        raise InputError(path, "it has several volumes", "Give one mask")
    image = np.nan_to_num(image).reshape(grid.shape)
    mask = (image > 0) & (image >= min(image.max() / 2, 0.5))
    mask = mask if grid.matches(scan.grid) else resample_mask(mask, grid, scan.grid)
    b0 = scan.mean_b0
    if not mask.any() or np.median(b0[mask]) < _AIR * np.median(b0[b0 > b0.mean()]):
        cause = "it is empty, or does not lie on the scan's head"
        raise InputError(path, cause, "Draw it on this scan, or on an image aligned with it")
    return mask
