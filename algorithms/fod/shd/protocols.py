"""The protocols that SHD's weights record."""

from collections.abc import Sequence

import numpy as np

from ...dwi.gradients import Gradients

#: b-values and counts of directions within this share of one another are the same protocol's.
#: Chosen by hand.
_TOLERANCE = 0.1


def protocol_of(gradients: Gradients) -> list[list[int]]:
    """Each shell's b-value in s/mm², and its number of volumes."""
    return [[b_value, len(volumes)] for b_value, volumes in gradients.shells.items()]


def same_protocol(first: Sequence[Sequence[int]], second: Sequence[Sequence[int]]) -> bool:
    """Whether two protocols, as [b-value, volume count] for each shell, agree within 10%."""
    return len(first) == len(second) and np.allclose(first, second, rtol=_TOLERANCE)


def describe_protocol(protocol: Sequence[Sequence[int]]) -> str:
    """A protocol's [b-value, count] pairs in words, such as "9 directions at b=700"."""
    return " and ".join(f"{count} directions at b={b_value}" for b_value, count in protocol)
