"""Random settings for training examples."""

import numpy as np


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """A number from ``low`` to ``high``, both positive, whose logarithm is uniform."""
    return float(low * (high / low) ** rng.random())
