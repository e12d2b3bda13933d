"""Phantoms of two straight fibre bundles that cross."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.grids import Grid

#: A fibre's axial and radial diffusivity in mm²/s.
FIBRE = (1.7e-3, 0.3e-3)


def fibre_signal(
    axes: np.ndarray, gradients: Gradients, diffusivities: tuple[float, float] = FIBRE
) -> np.ndarray:
    """S/S0 (..., N) of a cylindrical tensor along unit axes (..., 3)."""
    axial, radial = diffusivities
    cosines = axes @ gradients.directions.T
    return np.exp(-gradients.bvals * (radial + (axial - radial) * cosines**2))


@dataclass(frozen=True, eq=False)
class Crossings:
    """Each voxel's two fibres: world ``axes`` (X, Y, Z, 2, 3) and ``fractions`` (X, Y, Z, 2)."""

    axes: np.ndarray
    fractions: np.ndarray

    @classmethod
    def blocks(
        cls,
        angles: Sequence[float] | float,
        minor_fractions: Sequence[float] | float = 0.5,
        size: int = 8,
        seed: int = 0,
    ) -> "Crossings":
        """Uniform cubes side by side along x, each turned at random.

        There is one for each angle (degrees) or for each fraction of the second fibre.
        """
        angle, minor = np.broadcast_arrays(np.radians(np.atleast_1d(angles)), minor_fractions)
        turns = Rotation.random(len(angle), np.random.default_rng(seed))
        second = np.column_stack([np.cos(angle), np.sin(angle), np.zeros(len(angle))])
        axes = np.stack([turns.apply([1, 0, 0]), turns.apply(second)], axis=1)
        block = np.indices((len(angle) * size, size, size))[0] // size
        return cls(axes[block], np.column_stack([1 - minor, minor])[block])

    @property
    def grid(self) -> Grid:
        return Grid.centred(self.fractions.shape[:3], 2.0)

    @property
    def peaks(self) -> np.ndarray:
        """The true peaks (X, Y, Z, 6), scaled by their fractions."""
        return (self.axes * self.fractions[..., None]).reshape(*self.grid.shape, -1)

    def signal(self, gradients: Gradients) -> np.ndarray:
        """The noiseless S/S0 (X, Y, Z, N)."""
        return np.sum(self.fractions[..., None] * fibre_signal(self.axes, gradients), axis=-2)
