"""An unweighted echo-planar image, with the way in which a field displaces it."""

from dataclasses import dataclass, replace

import numpy as np

from ...dwi.grids import Grid
from ...dwi.phase_encoding import PhaseEncoding


@dataclass(frozen=True, eq=False)
class EchoPlanarImage:
    """An unweighted echo-planar ``image`` (X, Y, Z) as acquired, with its phase encoding."""

    image: np.ndarray
    grid: Grid
    encoding: PhaseEncoding

    @property
    def direction(self) -> np.ndarray:
        """The unit vector (3,) in world RAS+ toward higher indices along the encoding's axis."""
        return self.encoding.world_axis(self.grid)

    def scaled(self, factor: float) -> "EchoPlanarImage":
        """A copy of the image with its intensities multiplied by ``factor``."""
        return replace(self, image=(factor * self.image).astype(np.float32))

    def opposite_shift(self, other: "EchoPlanarImage") -> np.ndarray:
        """How far a field displaces the ``other`` image, per mm that it displaces this one.

        The result (3,) is in world RAS+ mm, for a displacement of this image toward higher indices
        along its phase-encoding axis. The other's encoding is the opposite. Without both readout
        times, the two are taken to be displaced equally far.
        """
        own, theirs = (
            (each.encoding.readout_time or 0) * each.grid.voxel_size[each.encoding.axis]
            for each in (self, other)
        )
        ratio = theirs / own if own and theirs else 1.0
        return -np.sign(other.direction @ self.direction) * ratio * other.direction
