"""How alike two sets of FODs are. They are rows (V, C) of MRtrix3 harmonics, of any orders."""

import numpy as np

from ..dwi import harmonics
from ..dwi.spheres import axis_angle, hemisphere, normalised
from ..fod.peaks import PEAK_COUNT, harmonic_peaks
from ..fod.voxels import in_blocks

#: Lobes further apart than this many degrees do not match, as in MRtrix3's fixelcorrespondence.
MATCH_ANGLE = 45.0
#: Directions on the hemisphere at which FODs are sampled. Chosen by hand.
_AXES = 300


def rotated(fods: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """FODs (V, C), as MRtrix3 harmonics, turned by a (3, 3) rotation R.

    A lobe along v then lies along R·v.
    """
    order = harmonics.order_of(fods.shape[-1])
    axes = hemisphere(_AXES)
    matrix = harmonics.fitting_matrix(axes, order) @ harmonics.basis(axes @ rotation, order)
    return fods @ matrix.T.astype(np.float32)


def angular_correlation(fods: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The angular correlation (V,) of two sets of FODs (V, C) in one frame (Anderson 2005).

    ACC = Σ uₗₘ vₗₘ / (‖u‖ ‖v‖), over their MRtrix3 harmonics of degree l > 0. The orders may
    differ.
    """
    count = min(fods.shape[1], reference.shape[1]) - 1
    first, second = (normalised(rows[:, 1:])[:, :count] for rows in (fods, reference))
    return np.sum(first * second, axis=1)


def lobes(fods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each FOD lobe's unit axis (V, peaks, 3), and its share (V, peaks) of the FOD's integral.

    ``fods`` (V, C) are MRtrix3 harmonics, and the axes are in their frame. Every direction belongs
    to its nearest peak. Absent lobes are zero.
    """
    axes = hemisphere(_AXES).astype(np.float32)
    basis = harmonics.basis(axes, harmonics.order_of(fods.shape[1])).astype(np.float32)
    peaks = normalised(harmonic_peaks(fods).reshape(len(fods), -1, 3))

    def integrate(rows: np.ndarray) -> np.ndarray:
        amplitudes = (fods[rows] @ basis.T).clip(0)
        owner = np.abs(axes @ peaks[rows].swapaxes(1, 2)).argmax(axis=2)
        owner += PEAK_COUNT * np.arange(len(rows))[:, None]
        sums = np.bincount(owner.ravel(), amplitudes.ravel(), len(rows) * PEAK_COUNT)
        return sums.reshape(len(rows), -1) / np.maximum(amplitudes.sum(axis=1), 1e-30)[:, None]

    return peaks, in_blocks(integrate, np.arange(len(fods)), 1024) * peaks.any(axis=-1)


def density_errors(
    own: tuple[np.ndarray, np.ndarray], reference: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """The absolute error (V, PEAK_COUNT) in each reference lobe's share of its FOD's integral.

    Each argument holds the lobes' unit axes (V, PEAK_COUNT, 3) and shares (V, PEAK_COUNT). Two
    lobes match if each is the other's nearest, within 45°. A lobe without a match has NaN.
    """
    angles = axis_angle(reference[0][:, :, None], own[0][:, None])
    nearest = angles.argmin(axis=2)
    mutual = np.take_along_axis(angles.argmin(axis=1), nearest, 1) == np.arange(PEAK_COUNT)
    errors = np.abs(np.take_along_axis(own[1], nearest, 1) - reference[1])
    return np.where(mutual & (angles.min(axis=2) <= MATCH_ANGLE), errors, np.nan)
