"""The acquisition protocol: what is known of a scan before any voxel is processed."""

from dataclasses import dataclass

import numpy as np

from .gradients import Gradients
from .grids import Grid
from .phase_encoding import PhaseEncoding


@dataclass(frozen=True)
class Protocol:
    """A scan's acquisition protocol: its grid, gradients and sequence, without voxel values.

    The processing methods are chosen from it.
    """

    grid: Grid
    gradients: Gradients
    ultra_low_field: bool = False
    #: (3,) mm: the size of the voxels that were acquired, if the stored ones are zero-filled.
    resolution: np.ndarray | None = None
    phase_encoding: PhaseEncoding | None = None
    #: Whether the b0 was computed from the scanner's ADC map, and not acquired.
    derived_b0: bool = False
    #: Whether the series is corrected already.
    preprocessed: bool = False

    @property
    def acquired_grid(self) -> Grid:
        """The grid of the voxels that were acquired, before any zero-filling of k-space."""
        return self.grid if self.resolution is None else self.grid.near_size(self.resolution)

    def __str__(self) -> str:
        shape = "×".join(map(str, self.grid.shape))
        voxel = "×".join(f"{size:.3g}" for size in self.grid.voxel_size)
        if self.resolution is not None:
            voxel += f" mm, zero-filled from about {'×'.join(f'{s:.1f}' for s in self.resolution)}"
        b0 = "a derived" if self.derived_b0 else self.gradients.is_b0.sum()
        return f"{shape} voxels of {voxel} mm, {b0} b0, {self.gradients.weighting}"
