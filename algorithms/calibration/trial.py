"""A calibration's test of itself, on parts of the phantoms that it was not fitted to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..dwi.grids import Grid
from .fitting import fit_readings
from .phantom import Reading

# These values were chosen by hand.
#: The side of the blocks that are held out in turn, in points of the grid.
_BLOCK = 4
#: An error has grown if it is this many times as large, and larger by this log of the signal.
_GROWN, _LEAST_GROWTH = 1.05, 0.003


@dataclass(frozen=True)
class Outcome:
    """A phantom's ADC in one shell, ``before`` and ``after`` calibration.

    Each is the mean ADC and its RMS error against the known diffusivity, in mm²/s, or NaN if the
    signal lies in the noise. ``b_value`` is the shell's in s/mm², or None for all shells together.
    """

    b_value: int | None
    before: tuple[float, float]
    after: tuple[float, float]

    @property
    def worse(self) -> bool:
        """Whether calibration clearly raises the RMS error of this shell's ADC."""
        if self.b_value is None:
            return False
        return self.after[1] > max(
            _GROWN * self.before[1], self.before[1] + _LEAST_GROWTH / self.b_value
        )


def held_out(grid: Grid, readings: Sequence[Reading]) -> list[list[Outcome]]:
    """Cross-validate a calibration: each phantom's ADC by shell, before and after correction.

    The grid is split like a chessboard, and each half is corrected by the other's fit.
    """
    block = _BLOCK if min(grid.shape) > _BLOCK else 1
    black = np.sum(np.indices(grid.shape) // block, axis=0) % 2 == 0
    corrected = [np.zeros_like(reading.excess) for reading in readings]
    for half in (black, ~black):
        others = [replace(each, precision=each.precision * ~half[..., None]) for each in readings]
        calibration = fit_readings(grid, others)
        for left, reading in zip(corrected, readings, strict=True):
            table = reading.phantom.table
            residual = reading.excess - calibration.excess(table, reading.weighting)
            left[half] = (residual / calibration.b_scale[..., calibration.entries(table)])[half]
    return [list(_outcomes(*pair)) for pair in zip(readings, corrected, strict=True)]


def _outcomes(reading: Reading, corrected: np.ndarray) -> Iterator[Outcome]:
    table = reading.phantom.table

    def adc(excess: np.ndarray, volumes: np.ndarray) -> tuple[float, float]:
        # An error of the log signal counts less in the ADC, the higher the b-value.
        weights = (reading.precision * table.bvals**2)[..., volumes]
        if not weights.any():
            return np.nan, np.nan
        errors = -(excess / table.bvals)[..., volumes]
        mean, square = (float(np.average(errors**power, weights=weights)) for power in (1, 2))
        return reading.phantom.diffusivity + mean, square**0.5

    together = {None: np.arange(len(table))} if len(table.shells) > 1 else {}
    for b_value, volumes in [*table.shells.items(), *together.items()]:
        yield Outcome(b_value, adc(reading.excess, volumes), adc(corrected, volumes))
