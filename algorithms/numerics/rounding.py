"""Dropping digits that hold only noise, so that a file compresses."""

import numpy as np


def with_significant_bits(values: np.ndarray, bits: int) -> np.ndarray:
    """Finite values as float32, rounded to ``bits`` significant bits so that they compress well.

    Each changes by at most 2^−``bits`` of itself. ``bits`` must be below 24.
    """
    dropped = np.uint32(24 - bits)
    rounded = np.asarray(values, np.float32).view(np.uint32) + np.uint32(1 << 23 - bits)
    rounded >>= dropped
    rounded <<= dropped
    return rounded.view(np.float32)
