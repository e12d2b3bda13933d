"""Gibbs-ringing removal by local subvoxel shifts (Kellner 2016; in 3D, Bautista 2021).

The shifts are matrix products over a block of lines, many times faster than DIPY's FFT loop.
"""

from functools import cache

import numpy as np
from scipy import fft

from ..dwi.scan import Scan
from ..numerics.compiled import compiled
from ..numerics.volumes import map_volumes
from .slices import slice_axis

#: In voxels, from small to large, so that a tie keeps the smaller shift. Their number was chosen
#: by hand.
_SHIFTS = sorted(np.linspace(-0.5, 0.5, 21), key=abs)
#: Lines in one matrix product. Chosen by hand.
_LINES_PER_BLOCK = 128
#: An interpolation kernel changes smoothly with its shift, so that mixtures of this many give all
#: of them to within 0.001%.
_RANK = 7


def unring_slices(scan: Scan, across: int | None = None) -> Scan:
    """Remove Gibbs ringing within each slice, by local subvoxel shifts (Kellner 2016).

    ``across`` is the voxel axis across the slices. By default it is inferred from the scan's grid.
    """
    across = slice_axis(scan.grid, {}) if across is None else across
    return _unring(scan, tuple(axis for axis in range(3) if axis != across))


def unring_volumes(scan: Scan, across: int | None = None) -> Scan:
    """Remove Gibbs ringing along all three axes, as a 3D acquisition needs.

    ``across`` is ignored.
    """
    return _unring(scan, (0, 1, 2))


def _unring(scan: Scan, axes: tuple[int, ...]) -> Scan:
    shares = _axis_shares(scan.grid.shape, axes)
    sides = [scan.grid.shape[axis] for axis in axes]

    def unring_volume(volume: np.ndarray, index: int) -> np.ndarray:
        spectrum = fft.rfftn(volume, axes=axes)
        result = np.zeros_like(volume)
        for axis, share in zip(axes, shares, strict=True):
            part = np.moveaxis(fft.irfftn(spectrum * share, sides, axes), axis, 0)
            lines = part.reshape(len(part), -1)
            blocks = np.array_split(lines, lines.shape[1] // _LINES_PER_BLOCK + 1, axis=1)
            unrung = np.hstack([_unring_lines(np.ascontiguousarray(block)) for block in blocks])
            result += np.moveaxis(unrung.reshape(part.shape), 0, axis)
        return result.clip(0)

    return scan.with_data(map_volumes(unring_volume, scan.data))


def _axis_shares(shape: tuple[int, ...], axes: tuple[int, ...]) -> list[np.ndarray]:
    """One k-space filter for each of the ``axes``, which picks the part to unring along that axis.

    The filters are Gᵢ ∝ 1 / (1 + cos kᵢ), and sum to 1. They broadcast against the real FFT, over
    those axes, of a volume of this ``shape``.
    """
    frequencies = np.meshgrid(
        *((fft.rfftfreq if axis == axes[-1] else fft.fftfreq)(n) for axis, n in enumerate(shape)),
        indexing="ij",
        sparse=True,
    )
    weights = [1 / (1 + 1e-9 + np.cos(2 * np.pi * frequencies[axis])) for axis in axes]
    return [(weight / sum(weights)).astype(np.float32) for weight in weights]


@cache
def _shift_matrices(length: int) -> tuple[np.ndarray, np.ndarray]:
    """The sinc interpolation of a line at 21 shifts from −½ to ½ voxel, as two low-rank factors.

    The second factor (7·(length + 8), length) stacks seven basis matrices, whose outputs wrap by 4
    samples at each end. The first (21, 7) mixes those outputs into each shifted line.
    """
    phase = np.exp(2j * np.pi * np.multiply.outer(_SHIFTS, fft.fftfreq(length)))
    kernels = fft.ifft(phase).real
    mixtures = np.linalg.svd(kernels)[0][:, :_RANK]
    offsets = (np.arange(-4, length + 4)[:, None] - np.arange(length)) % length
    return mixtures.astype("f4"), (mixtures.T @ kernels)[:, offsets].reshape(-1, length).astype(
        "f4"
    )


def _unring_lines(lines: np.ndarray) -> np.ndarray:
    """Remove Gibbs ringing from each column of ``lines`` (length, lines), as in Kellner 2016.

    Each sample takes the subvoxel shift that oscillates least on one side of it.
    """
    least = np.full_like(lines, np.inf)
    result = lines.copy()
    mixtures, matrices = _shift_matrices(len(lines))
    copies = mixtures @ (matrices @ lines).reshape(_RANK, -1)
    for shift, copy in zip(_SHIFTS, copies, strict=True):
        _keep_the_calmer(copy.reshape(len(lines) + 8, -1), np.float32(shift), least, result)
    return result


@compiled()
def _keep_the_calmer(
    shifted: np.ndarray, shift: np.float32, least: np.ndarray, result: np.ndarray
) -> None:
    """Try one subvoxel shift for Gibbs removal, and keep it at the samples where it rings least.

    ``shifted`` (length + 8, lines) holds the lines sampled ``shift`` voxels further on, padded by
    4 at each end. Where their local total variation is below ``least`` (length, lines), it
    replaces that, and ``result`` (length, lines) takes their value interpolated back to the
    sample. Both change in place.
    """
    variation = np.empty((len(shifted) - 3, shifted.shape[1]), np.float32)
    for row in range(len(variation)):
        a, b, c, d = shifted[row], shifted[row + 1], shifted[row + 2], shifted[row + 3]
        for line in range(len(a)):
            steps = abs(b[line] - a[line]) + abs(c[line] - b[line]) + abs(d[line] - c[line])
            variation[row, line] = steps
    for row in range(len(result)):
        own, neighbour = shifted[row + 4], shifted[row + 3 if shift > 0 else row + 5]
        # Three steps on either side, without the one next to the sample, which may be the edge.
        before, after, best, kept = variation[row], variation[row + 5], least[row], result[row]
        for line in range(len(own)):
            value = own[line] + abs(shift) * (neighbour[line] - own[line])
            old = kept[line]
            kept[line] = value if min(before[line], after[line]) < best[line] else old
        for line in range(len(own)):
            best[line] = min(best[line], before[line], after[line])
