"""Peaks and harmonics of FODs that are given as fibre fractions on a set of axes."""

import numpy as np

from ..dwi import harmonics
from ..dwi.spheres import normalised
from .peaks import local_maxima, nearest_axes, select_peaks
from .voxels import in_blocks

#: The SD (degrees) of the window that gathers a lobe's fractions. Chosen by hand.
LOBE_WIDTH = 8.0
#: The neighbours that a maximum must exceed, those that make its lobe, and the mean-shift steps
#: toward the lobe's centre. Chosen by hand.
_ADJACENT_AXES, _LOBE_AXES, _SHIFTS = 6, 30, 3
#: The w of the taper exp(−w·l(l + 1) / (order + 1)²). Chosen by hand.
_TAPER_WIDTH = 1.2


def taper(order: int) -> np.ndarray:
    """Factors (C,) that damp each spherical harmonic up to ``order``, the more at high degrees.

    They widen a spike to a lobe like CSD's, so that it hardly rings.
    """
    degree = harmonics.degrees(order)
    return np.exp(-_TAPER_WIDTH * degree * (degree + 1) / (order + 1) ** 2)


def to_harmonics(fractions: np.ndarray, axes: np.ndarray, order: int) -> np.ndarray:
    """The FODs (V, C), as tapered harmonics, of V voxels' fibre fractions (V, M) on M axes.

    They are in MRtrix3's basis, and in the frame of the unit ``axes`` (M, 3). Each FOD's integral
    is the sum of its fractions.
    """
    return fractions @ (harmonics.basis(axes, order) * taper(order)).astype(np.float32)


def sphere_peaks(fractions: np.ndarray, axes: np.ndarray, order: int) -> np.ndarray:
    """The FOD peaks (V, 3·k) of fibre fractions (V, M) on unit ``axes`` (M, 3), in their frame.

    Each local maximum moves to its lobe's centre of mass. Peaks come largest first, scaled by the
    amplitude that a tapered harmonic FOD of ``order`` would have without ringing.
    """
    lobes = np.column_stack([np.arange(len(axes)), nearest_axes(axes, _LOBE_AXES)])
    around = axes[lobes] * np.sign(axes[lobes] @ axes[:, :, None])
    around = around.astype(np.float32)
    sharpness = float(np.radians(LOBE_WIDTH) ** -2)
    height = float(taper(order).sum() / (4 * np.pi))

    def find(block: np.ndarray) -> np.ndarray:
        tops, voxels = local_maxima(
            np.ascontiguousarray(block.T), lobes[:, 1 : _ADJACENT_AXES + 1]
        )
        points, masses = around[tops], block[voxels[:, None], lobes[tops]]
        centres = points[:, 0]
        for _ in range(_SHIFTS):
            offsets = np.einsum("pkx,px->pk", points, centres) - 1
            weights = masses * np.exp(sharpness * offsets)
            centres = normalised((weights[:, None] @ points)[:, 0])
        # A Gaussian lobe of this height holds a fraction of 1, between its two ends.
        amplitudes = height * np.sum(masses * np.exp(4 * np.pi * height * offsets), axis=1)
        return select_peaks(voxels, centres, amplitudes, len(block))

    return in_blocks(find, fractions, 1024)
