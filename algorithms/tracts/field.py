"""What a tracker needs to know of a brain: where to start, which way to go, where to stop.

Every threshold is a share of the scan's own white matter, since the scale of an FOD depends on
its model, and FA falls by a third at 3.5 mm.
"""

from dataclasses import dataclass

import numpy as np

from ..dwi import harmonics
from ..dwi.grids import Grid, bounding_box, unmask
from ..dwi.spheres import hemisphere
from ..dwi.tensor import Tensor
from ..errors import ProcessingError, warn
from ..numerics.threads import thread_map

#: The percentile within the mask that stands for coherent white matter. Chosen by hand.
_WHITE_MATTER_PERCENTILE = 95
#: Shares of its FOD peak and of its FA at which streamlines stop. Chosen by hand.
_STOP_AMPLITUDE = 0.1
_STOP_FA = 0.2
#: Seeds lie where both are at least this many times as high. Chosen by hand.
_SEED_SUPPORT = 1.75
#: Fluid has at least so many times its MD: the first if it is dark in the b0, the second if
#: bright. Each is about the MD of a voxel that is 60% fluid.
_FLUID_MD = (1.8, 3.0)
#: The b0 of fluid over white matter's, up to which it counts as dark, and from which as bright.
#: Chosen by hand.
_FLUID_BRIGHTNESS = (1.0, 1.5)
#: The tracker holds every direction of every voxel of tissue. A box this large takes about 1.3 GB.
_MAX_VOXELS = 4_000_000
#: A voxel counts as a cube if its longest side is under this many times its shortest. Chosen by
#: hand.
_CUBIC_RATIO = 1.1


@dataclass(frozen=True, eq=False)
class FibreField:
    """What a tracker follows: FODs (X, Y, Z, C) on cubic voxels, and where it may start and run.

    The FODs are MRtrix3 harmonics in world RAS+, scaled so that the peaks of coherent white matter
    reach 1. Streamlines stop where ``support`` (X, Y, Z) falls below 1. It is higher in white
    matter, and 0 in fluid and outside the mask.
    """

    fod: np.ndarray
    support: np.ndarray
    grid: Grid

    @property
    def white_matter(self) -> np.ndarray:
        """The mask (X, Y, Z) of the voxels in which streamlines are seeded."""
        return self.support >= _SEED_SUPPORT


def fibre_field(
    fod: np.ndarray,
    grid: Grid,
    mask: np.ndarray,
    fa: np.ndarray | None = None,
    md: np.ndarray | None = None,
    s0: np.ndarray | None = None,
) -> FibreField:
    """Prepare FODs (X, Y, Z, C), in MRtrix3's basis and world RAS+, for tracking.

    The other images are (X, Y, Z) on the same grid. FA and MD mark tissue, and MD may be in any
    unit. The b0 signal ``s0`` tells whether fluid is dark. Without it, fluid is taken to be
    bright.
    """
    mask = mask & np.isfinite(fod).all(axis=-1) & fod.any(axis=-1)
    if not mask.any():
        raise ProcessingError("No streamline can be made: the FOD is blank within the mask.")
    coefficients = fod[mask].astype(np.float32)
    peak = _peak_amplitude(coefficients)
    scale = np.percentile(peak, _WHITE_MATTER_PERCENTILE)
    if scale <= 0:
        raise ProcessingError("No streamline can be made: the FOD is negative within the mask.")

    support = peak / (_STOP_AMPLITUDE * scale)
    if fa is not None:
        coherent = max(np.percentile(fa[mask], _WHITE_MATTER_PERCENTILE), 1e-3)
        support = np.minimum(support, fa[mask] / (_STOP_FA * coherent))
    if md is not None:
        white = support >= np.median(support)
        support[_is_fluid(md[mask], None if s0 is None else s0[mask], white)] = 0

    box = bounding_box(mask, margin=1)
    # The cap makes streamlines stop halfway to the next voxel at the edge of the mask.
    support = unmask(support.clip(0, 2), mask[box])
    field = FibreField(unmask(coefficients / scale, mask[box]), support, grid.cropped(box))
    return _on_cubic_voxels(field)


def white_matter_of(tensor: Tensor) -> np.ndarray:
    """The mask (X, Y, Z) of white matter in which to seed streamlines, from the tensor alone.

    It holds the voxels that are not fluid, and whose FA is at least 0.35 of its 95th percentile.
    """
    mask = tensor.s0 > 0
    fa = tensor.fa[mask]
    white = fa >= _SEED_SUPPORT * _STOP_FA * np.percentile(fa, _WHITE_MATTER_PERCENTILE)
    return unmask(white & ~_is_fluid(tensor.md[mask], tensor.s0[mask], white), mask)


def _is_fluid(md: np.ndarray, s0: np.ndarray | None, white: np.ndarray) -> np.ndarray:
    """Which voxels (V,) are fluid, by their ``md`` over its median in the mask ``white`` (V,).

    The limit is lower for fluid that is dark in the b0 signal ``s0`` (V,): it adds little to a
    voxel's MD, and the noise floor hides part of its own.
    """
    relative = md / np.median(md[white])
    wet = relative > _FLUID_MD[0]
    if s0 is None or not wet.any():
        return relative > _FLUID_MD[1]
    brightness = np.median(s0[wet]) / np.median(s0[white])
    return relative > np.interp(brightness, _FLUID_BRIGHTNESS, _FLUID_MD)


def _peak_amplitude(coefficients: np.ndarray) -> np.ndarray:
    order = harmonics.order_of(coefficients.shape[1])
    basis = harmonics.basis(hemisphere(100), order).T.astype(np.float32)
    blocks = np.array_split(coefficients, len(coefficients) // 4096 + 1)
    return np.concatenate(thread_map(lambda block: (block @ basis).max(axis=1), blocks))


def _on_cubic_voxels(field: FibreField) -> FibreField:
    """The FODs and their support on cubic voxels that fit in memory, resampled only if need be.

    Bundles' regions are drawn on this grid, and thick slices would widen them every way.
    """
    grid, size = field.grid, field.grid.voxel_size
    finest = np.cbrt(field.support.size * grid.voxel_volume / _MAX_VOXELS)
    if finest > size.max():
        warn(
            f"To fit in memory, streamlines were tracked on FODs resampled to {finest:.2f} mm.",
            "pass",
        )
    elif size.max() < _CUBIC_RATIO * size.min():
        return field
    # SciPy's splines take as long to load as a small tractogram does to track.
    from ..dwi.sampling import resample

    cubic = grid.with_resolution(max(size.min(), finest))
    return FibreField(
        resample(field.fod, grid, cubic), resample(field.support, grid, cubic), cubic
    )
