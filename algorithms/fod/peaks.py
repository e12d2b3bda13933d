"""Peaks of FODs that are given as harmonics, refined off the grid by Newton's method."""

from functools import cache

import numpy as np
from scipy.spatial import KDTree

from ..dwi import harmonics
from ..dwi.spheres import hemisphere, normalised
from .voxels import in_blocks

#: At most this many peaks are kept, of those above this share of the voxel's largest. Chosen by
#: hand.
PEAK_COUNT, RELATIVE_THRESHOLD = 4, 0.1
#: Maxima closer than this (degrees) are one peak. Chosen by hand.
MIN_SEPARATION = 15.0
#: The axes that are searched for maxima, the Newton steps that refine each, and the longest step
#: in radians. Chosen by hand.
_SEARCH_AXES, _NEWTON_STEPS, _MAX_STEP = 500, 4, 0.1
#: The least curvature that a Newton step assumes, as a share of the amplitude. Chosen by hand.
_MIN_CURVATURE = 0.05


def harmonic_peaks(coefficients: np.ndarray) -> np.ndarray:
    """Peaks (V, 3·PEAK_COUNT) of FODs (V, C), scaled by amplitude, largest first.

    The coefficients are in MRtrix3's basis, and the peaks are in their frame. An absent peak is 0.
    """
    search = _search(harmonics.order_of(coefficients.shape[1]))
    return in_blocks(search.peaks, coefficients.astype(np.float32, copy=False), 2048)


def nearest_axes(axes: np.ndarray, count: int) -> np.ndarray:
    """The indices (M, count) of the nearest other axes to each unit axis (M, 3), ignoring sign."""
    return np.argsort(-np.abs(axes @ axes.T), axis=1)[:, 1 : count + 1]


def local_maxima(values: np.ndarray, neighbours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The axis indices (P,) and voxel indices (P,) of the local maxima of FOD amplitudes (M, V).

    ``neighbours`` (M, K) lists the axes that a maximum on each of the M axes must exceed. Maxima
    below half of `RELATIVE_THRESHOLD` times the voxel's largest value are left out.
    """
    highest = values[neighbours[:, 0]]
    for column in neighbours.T[1:]:
        np.maximum(highest, values[column], out=highest)
    np.maximum(highest, (RELATIVE_THRESHOLD / 2 * values.max(axis=0)).clip(0), out=highest)
    return np.divmod(np.flatnonzero(values > highest), values.shape[1])


def select_peaks(
    voxels: np.ndarray, directions: np.ndarray, amplitudes: np.ndarray, voxel_count: int
) -> np.ndarray:
    """Each voxel's FOD peaks (V, 3·PEAK_COUNT), scaled by amplitude and largest first.

    They are picked from P candidates, each with the index of its voxel (P,), a unit direction
    (P, 3) and an amplitude (P,). Weak candidates, and those near a larger peak, are dropped. An
    absent peak is 0.
    """
    peaks = np.zeros((voxel_count, PEAK_COUNT, 3), np.float32)
    order = np.lexsort((-amplitudes, voxels))
    voxels, directions, amplitudes = voxels[order], directions[order], amplitudes[order]
    left = amplitudes > RELATIVE_THRESHOLD * amplitudes[np.searchsorted(voxels, voxels)]
    for rank in range(PEAK_COUNT):
        voxels, directions, amplitudes = voxels[left], directions[left], amplitudes[left]
        best = np.searchsorted(voxels, voxels)
        peaks[voxels, rank] = directions[best] * amplitudes[best, None]
        cosine = np.abs(np.sum(directions * directions[best], axis=1))
        left = cosine < np.cos(np.radians(MIN_SEPARATION))
    return peaks.reshape(voxel_count, -1)


class _Search:
    """A peak finder for FODs of one harmonic order.

    It holds the basis and its first two derivatives on the tangent plane of each search axis.
    """

    def __init__(self, order: int) -> None:
        self.axes = hemisphere(_SEARCH_AXES)
        self.neighbours = nearest_axes(self.axes, 7)
        self.tree = KDTree(np.vstack([self.axes, -self.axes]))
        self.tangents = np.linalg.svd(self.axes[:, None])[2][:, 1:]
        h = 1e-3

        def at(u: float, v: float) -> np.ndarray:
            return harmonics.basis(normalised(self.axes + np.array([u, v]) @ self.tangents), order)

        centre, east, west, north, south = at(0, 0), at(h, 0), at(-h, 0), at(0, h), at(0, -h)
        uu, vv = (east + west - 2 * centre) / h**2, (north + south - 2 * centre) / h**2
        uv = ((at(h, h) + at(-h, -h) - 2 * centre) / h**2 - uu - vv) / 2
        terms = [centre, (east - west) / (2 * h), (north - south) / (2 * h), uu, uv, vv]
        self.basis = centre.astype(np.float32)
        self.taylor = np.stack(terms, axis=1).astype(np.float32)

    def peaks(self, coefficients: np.ndarray) -> np.ndarray:
        axes, voxels = local_maxima(self.basis @ coefficients.T, self.neighbours)
        directions, amplitudes = np.zeros((len(axes), 3)), np.zeros(len(axes))
        moving = np.arange(len(axes))
        for _ in range(_NEWTON_STEPS):
            directions[moving], amplitudes[moving] = self._step(axes, coefficients[voxels[moving]])
            nearest = self.tree.query(directions[moving])[1] % len(self.axes)
            moving, axes = moving[nearest != axes], nearest[nearest != axes]
        return select_peaks(voxels, directions, amplitudes, len(coefficients))

    def _step(self, axes: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One Newton step toward FOD maxima: the new unit directions (P, 3) and amplitudes (P,).

        ``axes`` (P,) index the search axes to start from, and ``coefficients`` (P, C) are each
        FOD's MRtrix3 harmonics. Along a ridge, curvature is added to limit the step.
        """
        value, u, v, uu, uv, vv = np.einsum("ptc,pc->tp", self.taylor[axes], coefficients)
        flattest = (uu + vv) / 2 + np.hypot((uu - vv) / 2, uv)
        shift = np.maximum(flattest + _MIN_CURVATURE * value, 0)
        uu, vv = uu - shift, vv - shift
        step = np.stack([uv * v - vv * u, uv * u - uu * v]) / np.maximum(uu * vv - uv**2, 1e-30)
        step *= _MAX_STEP / np.maximum(np.hypot(*step), _MAX_STEP)
        offset = np.einsum("tp,ptx->px", step, self.tangents[axes])
        return normalised(self.axes[axes] + offset), value + (u * step[0] + v * step[1]) / 2


_search = cache(_Search)
