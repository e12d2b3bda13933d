"""The centres of HEALPix pixels in nested order (Górski et al. 2005, ApJ 622:759)."""

import numpy as np


def pixel_centres(nside: int) -> np.ndarray:
    """The unit vectors (12·nside², 3) to the nested HEALPix pixels. ``nside`` is a power of 2.

    The children of pixel p are the pixels 4p to 4p + 3 at twice the ``nside``.
    """
    if nside < 1 or nside & (nside - 1):
        raise ValueError(f"nside must be a power of 2, not {nside}")
    # The 12 base pixels lie in three rows of four, from north to south.
    base, within = np.divmod(np.arange(12 * nside**2), nside**2)
    row, column = np.divmod(base, 4)
    # From a base pixel's southern corner, even bits count north-east and odd bits north-west.
    bits = np.arange(int(nside).bit_length())[:, None]
    x, y = (np.sum((within >> (2 * bits + odd) & 1) << bits, axis=0) for odd in (0, 1))

    # Rings count from 1 at the north pole. Those in the polar caps hold fewer pixels.
    ring = (row + 2) * nside - x - y - 1
    per_quadrant = np.minimum(np.minimum(ring, 4 * nside - ring), nside)
    in_cap = np.sign(2 * nside - ring) * (1 - per_quadrant**2 / (3 * nside**2))
    in_belt = 2 * (2 * nside - ring) / (3 * nside)
    z = np.where(per_quadrant < nside, in_cap, in_belt)
    azimuth = np.pi / 4 * (2 * column + (row != 1) + (x - y) / per_quadrant)
    radius = np.sqrt((1 - z) * (1 + z))
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])
