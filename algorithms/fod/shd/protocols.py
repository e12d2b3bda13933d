"""The protocols that SHD's weights record."""

from collections.abc import Sequence

import numpy as np

from ...dwi.gradients import Gradients

#: b-values and counts of directions within this share of one another are the same protocol's.
_TOLERANCE = 0.1


def protocol_of(gradients: Gradients) -> list[list[int]]:
    """Each shell's b-value and number of volumes."""
    return [[b_value, len(volumes)] for b_value, volumes in gradients.shells.items()]


def same_protocol(first: Sequence[Sequence[int]], second: Sequence[Sequence[int]]) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=_TOLERANCE)


def in_words(protocol: Sequence[Sequence[int]]) -> str:
    return " and ".join(f"{count} directions at b={b_value}" for b_value, count in protocol)
