"""Weights that make the streamlines' density match the fibres' (SIFT2; Smith 2015).

A fixel is one lobe of one voxel's FOD, and its fibre density FD is the lobe's integral. With A the
length of each streamline in each fixel, the weights w minimise

    Σ mask·(μ·Aw − FD)² + λ·Σ (log w)²,

where μ matches the two totals. So the weights' mean is about 1.
"""

import numpy as np
from scipy import sparse

from ..dwi import harmonics
from ..dwi.grids import Grid
from ..dwi.spheres import hemisphere, normalised
from ..fod.peaks import PEAK_COUNT, harmonic_peaks
from ..numerics.threads import thread_count, thread_map
from .tractogram import Tractogram

# These values were chosen by hand. benchmarks/connectome.py measures the result.
#: The axes over which lobes are integrated, and the steps of the fit.
_AXES, _STEPS = 200, 40
#: The pull of a log weight toward 0, beside that of the log ratio of the densities along it.
_PULL = 0.05


def streamline_weights(
    tractogram: Tractogram, fod: np.ndarray, white: np.ndarray, grid: Grid
) -> np.ndarray:
    """The SIFT2 weight (S,) of each streamline (Smith 2015). The weights average about 1.

    ``fod`` (X, Y, Z, C) holds MRtrix3 harmonics in world RAS+, proportional to fibre density.
    ``white`` (X, Y, Z) is the mask of the voxels that are fitted. Both are on ``grid``.
    """
    directions, density = fixels(fod[white])
    rows = np.where(white.ravel(), np.cumsum(white.ravel()) - 1, len(directions))
    # The last row stands for all other voxels.
    axes = np.ascontiguousarray(np.pad(directions, [(0, 1), (0, 0), (0, 0)]).transpose(1, 2, 0))
    blocks = thread_map(lambda batch: _lengths(batch, grid, rows, axes), tractogram.batches())
    size = -(-len(blocks) // thread_count())
    parts = [sparse.vstack(blocks[i : i + size], "csr") for i in range(0, len(blocks), size)]
    del blocks
    return _fitted(parts, density.ravel())


def fixels(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit directions (V, peaks, 3) and integrals (V, peaks) of the lobes of FODs (V, C).

    The FODs are MRtrix3 harmonics, and the directions are in their frame.
    """
    axes = hemisphere(_AXES).astype(np.float32)
    basis = harmonics.basis(axes, harmonics.order_of(coefficients.shape[1])).astype(np.float32)
    directions = normalised(harmonic_peaks(coefficients).reshape(-1, PEAK_COUNT, 3)).astype("f4")

    def integrals(rows: np.ndarray) -> np.ndarray:
        amplitudes = (coefficients[rows] @ basis.T).clip(0)
        nearest = np.abs(directions[rows] @ axes.T).argmax(axis=1)
        return np.column_stack(
            [np.sum(amplitudes * (nearest == k), axis=1) for k in range(PEAK_COUNT)]
        )

    blocks = np.array_split(np.arange(len(directions)), len(directions) // 2000 + 1)
    return directions, np.concatenate(thread_map(integrals, blocks)) * (4 * np.pi / _AXES)


def _lengths(
    batch: Tractogram, grid: Grid, rows: np.ndarray, axes: np.ndarray
) -> sparse.csr_array:
    """The length in mm of each streamline in each fixel, as a matrix (streamlines, fixels).

    Each step goes to its voxel's best aligned fixel. ``axes`` (peaks, 3, V + 1) holds the V fitted
    voxels' unit directions in world RAS+. ``rows`` gives each flat voxel of ``grid`` its index on
    that last axis, which is V for a voxel that is not fitted.
    """
    vectors, lengths, voxels = batch.steps(grid)
    own = rows[voxels]
    fitted = axes.shape[2] - 1
    cosines = [
        np.abs(sum(axis[own] * part for axis, part in zip(peak, vectors, strict=True)))
        for peak in axes
    ]
    fixel = own * PEAK_COUNT + np.argmax(cosines, axis=0)
    # Consecutive steps in one fixel make one entry.
    begins = np.diff(fixel, prepend=-1) != 0
    begins[batch.starts] = True
    first = np.flatnonzero(begins)
    kept = own[first] < fitted
    pointers = np.searchsorted(first[kept], np.append(batch.starts, len(own))).astype(np.int32)
    entries = np.add.reduceat(lengths, first)[kept], fixel[first[kept]].astype(np.int32), pointers
    return sparse.csr_array(entries, (len(batch.counts), fitted * PEAK_COUNT))


def _fitted(parts: list[sparse.csr_array], density: np.ndarray) -> np.ndarray:
    """The SIFT2 weights (S,) with which the streamlines match the fibre ``density`` (fixels,).

    ``parts`` are blocks of rows of the matrix (S, fixels) of each streamline's length in each
    fixel. The updates are multiplicative, with momentum.
    """
    ends = np.cumsum([part.shape[0] for part in parts])

    def tracked(weights: np.ndarray) -> np.ndarray:
        pairs = zip(parts, np.split(weights, ends[:-1]), strict=True)
        return np.sum(thread_map(lambda pair: pair[1] @ pair[0], pairs), axis=0)

    def along(values: np.ndarray) -> np.ndarray:
        return np.concatenate(thread_map(lambda part: part @ values, parts)) + 1e-12

    logs = change = np.zeros(ends[-1], np.float32)
    start = tracked(np.exp(logs))
    wanted = along((density * start.sum() / density[start > 0].sum()).astype(np.float32))
    for _ in range(_STEPS):
        ahead = logs + 0.7 * change
        change = 0.7 * change + np.log(wanted / along(tracked(np.exp(ahead)))) - _PULL * ahead
        logs = logs + change
    return np.exp(logs)
