"""Smooth random fields: bias, b-value error, distortion and anatomical variation."""

import numpy as np

from ..dwi.grids import Grid


def smooth_fields(grid: Grid, count: int, width: float, rng: np.random.Generator) -> np.ndarray:
    """``count`` independent smooth random fields (X, Y, Z, count), of mean 0 and variance 1.

    Each is a sum of Gaussian bumps, ``width`` mm in standard deviation, with random heights. No
    corrector in this package has these as its basis.
    """
    bumps = []
    for length, size in zip(grid.shape, grid.voxel_size, strict=True):
        positions = size * np.arange(length)
        centres = width * np.arange(-3, positions[-1] / width + 3) + rng.uniform(0, width)
        bump = np.exp(-0.5 * ((positions[:, None] - centres) / width) ** 2)
        bumps.append((bump / np.linalg.norm(bump, axis=1, keepdims=True)).astype(np.float32))
    heights = rng.standard_normal((*(bump.shape[1] for bump in bumps), count), np.float32)
    return np.einsum("xi,yj,zk,ijkn->xyzn", *bumps, heights, optimize=True)


def standardised(fields: np.ndarray, mask: np.ndarray, rms: float) -> np.ndarray:
    """Fields (X, Y, Z, N) shifted and scaled together, to mean 0 and this RMS within a mask."""
    values = fields[mask]
    return (fields - values.mean()) * (rms / values.std())
