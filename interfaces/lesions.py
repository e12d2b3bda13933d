"""A step's optional ``lesion`` input."""

import numpy as np

from ..algorithms.dwi.grids import Grid
from ..algorithms.regions.lesion import Lesion
from .base import Step


def read_lesion(step: Step) -> Lesion | None:
    """The user's mask, if the scan has one."""
    path = step.optional_path("lesion")
    return Lesion.read(path) if path else None


def without_lesion(step: Step, mask: np.ndarray, grid: Grid) -> np.ndarray:
    """The part of a brain mask (X, Y, Z) that an atlas of healthy brains describes."""
    lesion = read_lesion(step)
    return mask & ~lesion.with_margin(grid) if lesion else mask
