"""Changes to a true head that tests and benchmarks look for afterwards."""

import numpy as np

from ulfdmri.algorithms.simulate.heads import TensorHead


def with_fa_scaled(head: TensorHead, region: np.ndarray, factor: float) -> TensorHead:
    """Multiply FA in a region (X, Y, Z) by a factor of at most 1, and keep MD and directions."""
    squared = head.tensor.fa[region] ** 2
    scale = factor * np.sqrt((1.5 - squared) / (1.5 - factor**2 * squared))
    return head.altered(region, anisotropy=scale)
