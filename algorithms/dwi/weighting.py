"""Interpreting a gradient table: which volumes are b0, and whether vectors' lengths scale b."""

from dataclasses import dataclass

import numpy as np

from .gradients import B0_THRESHOLD

# These values were chosen by hand.
#: A scanner may store its b0 at a b-value between these, in s/mm², and scatter it by the third.
_STORED_B0, _SCATTER = (25.0, 100.0), 20.0
#: The next b-value must then be at least this many times as high.
_NEXT_SHELL = 5
#: Vectors' squared lengths must differ by this log SD for the signal to tell what they mean.
_LEAST_VARIATION = 0.1


@dataclass(frozen=True)
class TableOptions:
    """How a stored gradient table is interpreted.

    ``b0_threshold`` is in s/mm², and None takes it from the table. With ``scale_b_values``, each
    b-value is multiplied by its vector's squared length.
    """

    b0_threshold: float | None = None
    scale_b_values: bool = False

    def threshold(self, bvals: np.ndarray) -> float:
        """The highest b-value in s/mm² that counts as a b0, for a table's b-values (N,).

        It is ``b0_threshold`` if that is set. Otherwise it is 50, or up to 100 for a table with no
        true b0 whose lowest b-values lie far below its next shell.
        """
        if self.b0_threshold is not None:
            return self.b0_threshold
        values = np.unique(bvals)
        lowest, *higher = np.split(values, np.flatnonzero(np.diff(values) > _SCATTER) + 1)
        stored = lowest[0] >= _STORED_B0[0] and B0_THRESHOLD < lowest[-1] <= _STORED_B0[1]
        if stored and higher and higher[0][0] >= _NEXT_SHELL * lowest[-1]:
            return float(lowest[-1])
        return B0_THRESHOLD


AS_STORED = TableOptions()


def lengths_scale_weighting(
    levels: np.ndarray, b0: float, bvals: np.ndarray, lengths: np.ndarray
) -> bool | None:
    """Whether the signal shows that each b-value is scaled by its vector's squared length.

    ``levels``, ``bvals`` and ``lengths`` (N,) are the weighted volumes' tissue signals, stored
    b-values and vector lengths, and ``b0`` is the unweighted signal. None means that the lengths
    are too alike to tell.
    """
    squares = 2 * np.log(lengths)
    if squares.std() < _LEAST_VARIATION:
        return None
    diffusivities = np.log(np.log(b0 / levels).clip(1e-3) / bvals)
    return bool(np.std(diffusivities - squares) < np.std(diffusivities))


def tissue_levels(data: np.ndarray) -> np.ndarray:
    """Each volume's median signal (N,) in (X, Y, Z, N), over voxels bright in most volumes."""
    values = data[::2, ::2, ::2].reshape(-1, data.shape[3])
    typical = np.median(values, axis=1)
    return np.median(values[typical >= 0.4 * np.percentile(typical, 99)], axis=0).clip(1e-30)
