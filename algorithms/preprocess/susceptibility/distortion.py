"""The displacement that an off-resonance field gives an echo-planar image."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...dwi.grids import Grid
from ...dwi.phase_encoding import PhaseEncoding
from ...numerics.splines import interpolate
from ..resampling import Sources, resample_series

#: No voxel is compressed to less than this share of its length, so the field cannot fold.
LEAST_JACOBIAN = 0.05


@dataclass(frozen=True, eq=False)
class Distortion:
    """A susceptibility distortion: the true head's voxel x is seen at x + ``shift``.

    The shift (X, Y, Z) is in voxels of ``grid``, toward higher indices along the phase-encoding
    axis.
    """

    shift: np.ndarray
    grid: Grid
    encoding: PhaseEncoding

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The Jacobian (X, Y, Z): the factor by which each voxel is stretched along the encoding.

        Below 1 it is compressed.
        """
        return 1 + np.gradient(self.shift, axis=self.encoding.axis)

    @property
    def millimetres(self) -> np.ndarray:
        """The shift (X, Y, Z) along the phase-encoding axis, in mm."""
        return self.shift * self.grid.voxel_size[self.encoding.axis]

    @property
    def hertz(self) -> np.ndarray | None:
        """The off-resonance field (X, Y, Z) in Hz, or None without polarity and readout time."""
        per_hertz = self.encoding.voxels_per_hertz
        return None if per_hertz is None else self.shift / per_hertz

    def added_to(self, sources: Sources) -> Sources:
        """A volume's resampling sources, with this distortion's shift and Jacobian included.

        The field moves with the head, and displaces it along the scanner's fixed axis.
        """
        voxels = sources.voxels.copy()
        voxels[self.encoding.axis] += self.shift
        return Sources(voxels, sources.jacobian * self.jacobian)

    def unwarp_mask(self, mask: np.ndarray) -> np.ndarray:
        """A mask (X, Y, Z) of the distorted image, resampled to fit the corrected head."""
        voxels = self.added_to(Sources.unmoved(self.grid.shape)).voxels
        return interpolate(mask.astype(np.float32), voxels) > 0.5

    def undo(self, image: np.ndarray) -> np.ndarray:
        """An image (X, Y, Z) of the head at rest, without the distortion."""
        sources = self.added_to(Sources.unmoved(self.grid.shape))
        return resample_series(image[..., None].astype(np.float32), lambda _: sources)[..., 0]


def unfolded(shift: np.ndarray, axis: int) -> np.ndarray:
    """A shift (X, Y, Z) in voxels along ``axis``, changed so that its Jacobian is at least 0.05.

    A fold is replaced by the mean of its two monotonic envelopes, and the rest stays as it is.
    """
    lines = np.moveaxis(shift, axis, -1)
    ramp = (1 - LEAST_JACOBIAN) * np.arange(lines.shape[-1], dtype=shift.dtype)
    seen = lines + ramp
    above = np.maximum.accumulate(seen, axis=-1)
    below = np.minimum.accumulate(seen[..., ::-1], axis=-1)[..., ::-1]
    return np.moveaxis((above + below) / 2 - ramp, -1, axis)
