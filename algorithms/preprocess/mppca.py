"""Marchenko-Pastur PCA denoising (Veraart 2016), on overlapping patches.

Patch centres lie half a patch apart, and each patch contributes to all its voxels. That
takes under a tenth of the decompositions of a sliding window, and the overlap smooths the seams.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..dwi.grids import bounding_box
from ..dwi.scan import Scan
from ..numerics.threads import thread_map

#: Bounds the memory of the patches that are decomposed together. Chosen by hand.
_VALUES_PER_BATCH = 4_000_000
#: The least side of a patch in voxels. Chosen by hand.
_MIN_WIDTH = 5


def denoise(scan: Scan, mask: np.ndarray) -> Scan:
    """Denoise a scan by MP-PCA, in and around the mask (X, Y, Z).

    The principal components that noise explains are removed.
    """
    volumes = len(scan.gradients)
    width = max(_MIN_WIDTH, int(np.ceil(np.cbrt(volumes))) // 2 * 2 + 1)
    box = bounding_box(mask, width)
    data = scan.data[box]
    top = scan.data.max()
    window = tuple(min(width, length) for length in data.shape[:3])
    patches = sliding_window_view(data, window, axis=(0, 1, 2))  # type: ignore[call-overload]
    corners = _corners(mask[box], window)

    def denoised(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        clean, rank = _truncate(patches[tuple(batch.T)].reshape(len(batch), volumes, -1) / top)
        # Patches that keep few components are the least noisy (Manjón 2013).
        weights = 1 / (1 + rank.astype(np.float32))
        return (clean * weights[:, None, None]).mT.reshape(-1, *window, volumes), weights

    result = scan.data.copy()
    weight = np.zeros(data.shape[:3], np.float32)
    total = np.zeros_like(data)
    count = corners.shape[0] * patches[0, 0, 0].size // _VALUES_PER_BATCH + 1
    for batch in np.array_split(corners, count):
        parts = np.array_split(batch, min(8, len(batch)))
        for part, (cleans, weights) in zip(parts, thread_map(denoised, parts), strict=True):
            for corner, clean, share in zip(part.tolist(), cleans, weights, strict=True):
                patch = tuple(slice(a, a + side) for a, side in zip(corner, window, strict=True))
                total[patch] += clean
                weight[patch] += share
    for plane, sums, shares in zip(result[box], total, weight, strict=True):
        plane[shares > 0] = (sums[shares > 0] / shares[shares > 0, None]).clip(0) * top
    return scan.with_data(result)


def _corners(mask: np.ndarray, window: tuple[int, ...]) -> np.ndarray:
    """The lowest voxel indices (P, 3) of the denoising patches that touch a mask (X, Y, Z).

    The patches have the shape ``window``, lie about half a patch apart, and are placed
    symmetrically along each axis.
    """
    starts = []
    for length, width in zip(mask.shape, window, strict=True):
        last = length - width
        half = np.arange(0, last // 2 + 1, width // 2 + 1)
        starts.append(
            np.unique(np.concatenate([half, last - half, [last // 2, last - last // 2]]))
        )
    corners = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, 3)
    return corners[sliding_window_view(mask, window)[tuple(corners.T)].any(axis=(1, 2, 3))]


def _truncate(patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Denoise patches (P, volumes, voxels) by MP-PCA. Also gives the ranks (P,) that were kept.

    With m volumes, n voxels and p signal components, the other m − p eigenvalues of pure noise
    have the mean σ² and the range 4·σ²·√((m − p)/(n − p)). p is the least count at which the mean
    gives the larger estimate of σ².
    """
    mean = patches.mean(axis=2, keepdims=True)
    centred = patches - mean
    m = patches.shape[1]
    n = max(patches.shape[2] - 1, patches.shape[1])
    values, vectors = np.linalg.eigh((centred @ centred.mT).astype(float))
    noise_count = np.arange(1, m + 1)
    ratio = noise_count / (n - (m - noise_count))
    is_noise = (values - values[:, :1]) / (4 * np.sqrt(ratio)) <= values.cumsum(1) / noise_count
    dropped = (is_noise * noise_count).max(axis=1)
    kept = (vectors * (noise_count > dropped[:, None])[:, None, :])[..., dropped.min() :]
    kept = kept.astype(np.float32)
    return kept @ (kept.mT @ centred) + mean, m - dropped
