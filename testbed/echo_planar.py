"""The faults of an echo-planar scan at high field, with their truth."""

import numpy as np
from scipy import signal

from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.sampling import spline_matrix
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.simulate.fields import smooth_fields, standardised

# These values were chosen by hand, to resemble the fields of real scans at 3 T.
#: The frontal sinus and the two mastoids: their places as shares of the brain's box, in RAS+.
_CAVITIES = ((0.5, 0.8, 0.17), (0.13, 0.47, 0.05), (0.87, 0.47, 0.05))
#: Each is a dipole, softened over this many mm, with about this field in Hz beside it.
_CAVITY_RADIUS, _CAVITY_HERTZ = 17.0, 330.0
#: The RMS in Hz and the width in mm of what the shim leaves.
_SHIM_HERTZ, _SHIM_WIDTH = 8.0, 40.0
#: Each line of the object is sampled this many times finer than the image.
_OVERSAMPLING = 3


def off_resonance(grid: Grid, brain: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A head's field (X, Y, Z) in Hz at 3 T, with the magnet along world z."""
    points = grid.points()
    low, high = points[brain].min(axis=0), points[brain].max(axis=0)
    field = standardised(smooth_fields(grid, 1, _SHIM_WIDTH, rng), brain, _SHIM_HERTZ)[..., 0]
    for place in _CAVITIES:
        offset = (points - low - (high - low) * place + rng.normal(0, 3, 3)) / _CAVITY_RADIUS
        squared = np.sum(offset**2, axis=-1)
        dipole = (3 * offset[..., 2] ** 2 - squared) / (1 + squared) ** 2.5
        field = field + _CAVITY_HERTZ * rng.uniform(0.8, 1.2) * dipole
    return field.astype(np.float32)


def distorted(data: np.ndarray, shift: np.ndarray, axis: int) -> np.ndarray:
    """Volumes (X, Y, Z, N) as they are read out if each voxel is displaced by ``shift`` voxels.

    Each line is encoded in k-space at its displaced positions, so signal piles up, folds and rings
    as it does in a scanner. No interpolator of the correction is involved.
    """
    lines, shifts = np.moveaxis(data, axis, 2), np.moveaxis(shift, axis, 2)
    length = lines.shape[2]
    positions = np.arange(_OVERSAMPLING * length) / _OVERSAMPLING
    frequencies = np.arange(length // 2 + 1, dtype=np.float32)[:, None] / length
    result = np.empty_like(lines)
    for index, plane in enumerate(lines):
        seen = positions.astype(np.float32) + shifts[index] @ spline_matrix(length, positions).T
        phase, fine = (
            2 * np.pi * frequencies * seen[:, None],
            signal.resample(plane, len(seen.T), axis=1),
        )
        k_space = (np.cos(phase) @ fine - 1j * (np.sin(phase) @ fine)) / _OVERSAMPLING
        result[index] = np.abs(np.fft.irfft(k_space, length, axis=1))
    return np.moveaxis(result, 2, axis)


def with_dropouts(
    scan: Scan, brain: np.ndarray, share: float, rng: np.random.Generator, axis: int = 2
) -> tuple[Scan, np.ndarray]:
    """A noise-free scan in which this share of the weighted slices keep 10% to 70% of it.

    Also gives those slices, as booleans (N, slices). Only slices well within the brain are hit.
    """
    area = np.moveaxis(brain, axis, 0).sum(axis=(1, 2))
    open_to_loss = np.outer(~scan.gradients.is_b0, area > 0.2 * area.max())
    dropped = open_to_loss & (rng.random(open_to_loss.shape) < share)
    kept = np.where(dropped, rng.uniform(0.1, 0.7, dropped.shape), 1).T
    data = np.moveaxis(np.moveaxis(scan.data, axis, 2) * kept, 2, axis)
    return scan.with_data(data), dropped


def wrapped_phase(hertz: np.ndarray, echo_time: float) -> np.ndarray:
    """The phase in radians, from −π to π, that a field gives after ``echo_time`` seconds."""
    return np.angle(np.exp(2j * np.pi * hertz * echo_time))
