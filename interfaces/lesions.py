"""Reading a step's optional ``lesion`` input, and leaving the lesion out of a brain mask."""

import numpy as np

from ..algorithms.dwi.grids import Grid
from ..algorithms.regions.lesion import Lesion
from .base import Step


def read_lesion(step: Step) -> Lesion | None:
    """Read the lesion mask that a step was given, or return None if the scan has none."""
    path = step.optional_path("lesion")
    return Lesion.read(path) if path else None


def without_lesion(step: Step, mask: np.ndarray, grid: Grid) -> np.ndarray:
    """A brain mask (X, Y, Z) without the step's lesion and its margin, if there is one.

    That is the part which an atlas of healthy brains describes.
    """
    lesion = read_lesion(step)
    return mask & ~lesion.with_margin(grid) if lesion else mask
