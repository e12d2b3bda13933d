"""The resolution that a scan was acquired at, which zero-filled pixels understate."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from .sampling import regrid
from .scan import Scan

#: The edges of k-space that are tried, as shares of the Nyquist frequency: zero-filling by 1.2 to
#: 6. Chosen by hand.
_CUTOFFS = np.linspace(1 / 6, 1 / 1.2, 135)
#: Power is compared this far below and above an edge, in the same unit. Chosen by hand.
_HALF_GAP = 0.08
#: Across the edge of what was acquired, power falls by at least this factor. Simulated scans that
#: are not zero-filled stay below 5, and real ones that the scanner filtered reach 17. Zero-filled
#: ones, simulated or real, are above 40.
_MIN_POWER_DROP = 28.0
#: A shorter axis has too coarse a spectrum. Chosen by hand.
_FEWEST_VOXELS = 24
#: The number of weighted volumes whose spectra are averaged. Chosen by hand.
MEASURED_VOLUMES = 3


def with_measured_resolution(scan: Scan) -> Scan:
    """The scan with ``resolution`` set to the acquired voxel size in mm that its spectrum shows.

    Noise fills all of the k-space that was acquired, and none that was added, so along a
    zero-filled axis the power drops sharply. A scan with no such drop is returned unchanged.
    """
    resolution = scan.grid.voxel_size.copy()
    volumes = scan.data[..., ~scan.gradients.is_b0][..., :MEASURED_VOLUMES]
    for axis in np.flatnonzero(np.array(scan.grid.shape) >= _FEWEST_VOXELS):
        cut, fall = _steepest_drop(_power(volumes, axis))
        if fall > _MIN_POWER_DROP:
            resolution[axis] /= cut
    measured = replace(scan, resolution=resolution)
    return measured if measured.zero_filled else scan


def without_zero_filling(scan: Scan) -> Scan:
    """The scan resampled to its acquired voxel size, with the same field of view."""
    if not scan.zero_filled:
        return scan
    grid = scan.grid.near_size(scan.acquired_voxel_size)
    return Scan(regrid(scan.data, scan.grid, grid, 3).clip(0), grid.affine, scan.gradients)


def _power(volumes: np.ndarray, axis: int) -> np.ndarray:
    """The mean power spectrum of volumes (X, Y, Z, N) along an axis, from 0 to Nyquist.

    The volumes are high-pass filtered first. Only the head counts: where signal is weak, taking
    the magnitude spreads power beyond the edge of the acquired k-space.
    """
    smooth = ndimage.uniform_filter(volumes.mean(axis=-1), 3)
    head = smooth > 0.5 * np.average(smooth, weights=smooth + 1e-30)
    inner = ndimage.minimum_filter1d(head, 7, axis, mode="constant")
    window = ndimage.gaussian_filter1d(inner.astype(np.float32), 2.5, axis, mode="constant")
    detail = volumes - ndimage.gaussian_filter1d(volumes, 3.0, axis)
    lines = np.moveaxis(fft.rfft(detail * window[..., None], axis=axis), axis, 0)
    return np.mean(np.abs(lines.reshape(len(lines), -1)) ** 2, axis=1, dtype=float)


def _steepest_drop(power: np.ndarray) -> tuple[float, float]:
    """The frequency at which a power spectrum falls most, and the factor by which it falls.

    ``power`` runs from 0 to the Nyquist frequency, of which the first result is a fraction.
    """
    frequencies = np.linspace(0, 1, len(power))
    level = np.log(power + 1e-30)
    below, above = (
        np.interp(_CUTOFFS + step, frequencies, level) for step in (-_HALF_GAP, _HALF_GAP)
    )
    best = np.argmax(below - above)
    # The window blurs the cliff, whose edge is where half of the power is left.
    around = np.linspace(-_HALF_GAP, _HALF_GAP, 33) + _CUTOFFS[best]
    edge = around[np.argmax(np.interp(around, frequencies, level) < below[best] - np.log(2))]
    return float(edge), float(np.exp(below[best] - above[best]))
