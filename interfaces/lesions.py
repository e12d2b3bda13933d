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
    """The brain ``mask`` (X, Y, Z) on ``grid``, less the step's ``lesion`` input and its margin.

    That is the part which an atlas of healthy brains describes. Without a lesion the mask is
    unchanged.
    """
    lesion = read_lesion(step)
    return mask & ~lesion.with_margin(grid) if lesion else mask
