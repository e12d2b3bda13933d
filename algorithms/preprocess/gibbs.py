"""Gibbs-ringing removal by local subvoxel shifts (Kellner 2016; in 3D, Bautista 2021).

Each shift is one matrix product over a block of lines, many times faster than DIPY's FFT loop.
"""

from functools import cache

import numpy as np
from scipy import fft

from ..dwi.scan import Scan
from ..numerics.threads import thread_map
from .slices import slice_axis

#: In voxels, from small to large, so that a tie keeps the smaller shift. Their number was chosen
#: by hand.
_SHIFTS = sorted(np.linspace(-0.5, 0.5, 21), key=abs)
#: Lines in one matrix product. Chosen by hand.
_LINES_PER_BLOCK = 256


def unring_slices(scan: Scan, across: int | None = None) -> Scan:
    """Unring each slice. ``across`` is the voxel axis across them, by default `slice_axis`."""
    across = slice_axis(scan.grid, {}) if across is None else across
    return _unring(scan, tuple(axis for axis in range(3) if axis != across))


def unring_volumes(scan: Scan, across: int | None = None) -> Scan:
    """Unring a 3D acquisition, which rings along all three axes. ``across`` is ignored."""
    return _unring(scan, (0, 1, 2))


def _unring(scan: Scan, axes: tuple[int, ...]) -> Scan:
    shares = _axis_shares(scan.grid.shape, axes)

    def unring_volume(volume: np.ndarray) -> np.ndarray:
        spectrum = fft.fftn(volume, axes=axes)
        result = np.zeros_like(volume)
        for axis, share in zip(axes, shares, strict=True):
            part = np.moveaxis(fft.ifftn(spectrum * share, axes=axes).real, axis, 0)
            lines = part.reshape(len(part), -1)
            blocks = np.array_split(lines, lines.shape[1] // _LINES_PER_BLOCK + 1, axis=1)
            unrung = np.hstack([_unring_lines(np.ascontiguousarray(block)) for block in blocks])
            result += np.moveaxis(unrung.reshape(part.shape), 0, axis)
        return result.clip(0)

    return scan.with_data(np.stack(thread_map(unring_volume, np.moveaxis(scan.data, 3, 0)), -1))


def _axis_shares(shape: tuple[int, ...], axes: tuple[int, ...]) -> list[np.ndarray]:
    """Filters that sum to 1 and split k-space by ringing axis: Gᵢ ∝ 1 / (1 + cos kᵢ)."""
    frequencies = np.meshgrid(*map(fft.fftfreq, shape), indexing="ij", sparse=True)
    weights = [1 / (1 + 1e-9 + np.cos(2 * np.pi * frequencies[axis])) for axis in axes]
    return [(weight / sum(weights)).astype(np.float32) for weight in weights]


@cache
def _shift_matrices(length: int) -> np.ndarray:
    """(shifts, length + 8, length): sinc interpolation at x + shift, wrapped by 4 at each end."""
    phase = np.exp(2j * np.pi * np.multiply.outer(_SHIFTS, fft.fftfreq(length)))
    kernels = fft.ifft(phase).real.astype(np.float32)
    return kernels[:, (np.arange(-4, length + 4)[:, None] - np.arange(length)) % length]


def _unring_lines(lines: np.ndarray) -> np.ndarray:
    """For each sample of (length, lines), use the shift that oscillates least on one side."""
    length = len(lines)
    least, result = np.full_like(lines, np.inf), lines.copy()
    for shift, matrix in zip(_SHIFTS, _shift_matrices(length), strict=True):
        shifted = matrix @ lines
        steps = np.abs(shifted[1:] - shifted[:-1])
        # Three steps on either side, without the one next to the sample, which may be the edge.
        variation = steps[:-2] + steps[1:-1] + steps[2:]
        variation = np.minimum(variation[:length], variation[5 : length + 5])
        neighbour = shifted[3:-5] if shift > 0 else shifted[5:-3]
        value = shifted[4:-4] + np.float32(abs(shift)) * (neighbour - shifted[4:-4])
        result += (variation < least) * (value - result)
        np.minimum(least, variation, out=least)
    return result
