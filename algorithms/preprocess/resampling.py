"""The one interpolation of a series, which undoes its motion and all its distortions together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..numerics.splines import interpolate, spline_coefficients
from ..numerics.volumes import map_volumes

#: A resampled value is at least this share of the trilinear one. Smooth tissue never comes near
#: it, so it acts only where a spline rings. Chosen by hand.
_LOWEST_SHARE = 0.5


class Sources(NamedTuple):
    """Where each voxel of a corrected volume lies in the acquired one.

    ``voxels`` (3, X, Y, Z) are voxel coordinates in the acquired volume. ``jacobian`` (X, Y, Z),
    or a scalar, multiplies the intensity that is sampled there.
    """

    voxels: np.ndarray
    jacobian: np.ndarray | float = 1.0

    @classmethod
    def unmoved(cls, shape: tuple[int, ...]) -> "Sources":
        """The identity resampling: each voxel of a grid of this ``shape`` stays in place."""
        return cls(np.indices(shape, np.float32))


def resample_series(
    data: np.ndarray, sources: Callable[[int], Sources], shape: tuple[int, ...] | None = None
) -> np.ndarray:
    """Resample volumes (X, Y, Z, N) once with cubic splines, and scale them by their Jacobians.

    ``sources`` maps a volume's index to the voxel coordinates to sample in it, and the Jacobian.
    ``shape`` is that of the output grid, if it is not the volumes' own.
    """

    def resample(image: np.ndarray, volume: int) -> np.ndarray:
        voxels, jacobian = sources(volume)
        cubic = interpolate(spline_coefficients(image), voxels, order=3)
        # Beside bright fluid a spline rings down to zero, which no fit of log S survives.
        return np.maximum(cubic, _LOWEST_SHARE * interpolate(image, voxels)) * jacobian

    return map_volumes(resample, data, shape)
