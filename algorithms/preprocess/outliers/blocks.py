"""A series in coarse blocks, which neither noise nor ordinary motion changes much."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage

from ...dwi.grids import Grid
from ...dwi.scan import Scan

#: The side of a block in mm. Chosen by hand.
_SIDE = 8.0
#: The head is brighter than this share of the 98th percentile. Chosen by hand.
_HEAD_LEVEL = 0.35


def binned(data: np.ndarray, grid: Grid, factors: np.ndarray) -> tuple[np.ndarray, Grid]:
    """Downsample volumes (X, Y, Z, N) by averaging blocks of voxels. Also gives the coarser grid.

    ``factors`` (3,) are a block's sides in voxels. Voxels that fill no whole block are dropped.
    """
    factors = np.clip(factors, 1, grid.shape).astype(int)
    shape = np.array(grid.shape) // factors
    box = tuple(slice(0, length) for length in shape * factors)
    blocks = data[box]
    for axis, factor in enumerate(factors):
        lines = np.moveaxis(blocks, axis, 0)
        blocks = np.moveaxis(
            reduce(np.add, (lines[start::factor] for start in range(factor))), 0, axis
        )
    return blocks / int(factors.prod()), grid.cropped(box).with_shape(shape)


@dataclass(frozen=True, eq=False)
class Blocks:
    """A series averaged over blocks of about 8 mm, as ``images`` (X, Y, Z, N).

    ``head`` (X, Y, Z) marks where the weighted volumes have signal.
    """

    images: np.ndarray
    head: np.ndarray

    @classmethod
    def of(cls, scan: Scan) -> "Blocks":
        """Average a scan over coarse blocks, and find the head in them.

        No brain mask is needed, so this can run before any processing.
        """
        images = binned(scan.data, scan.grid, np.round(_SIDE / scan.grid.voxel_size))[0]
        images = images.clip(1e-4 * images.max())
        typical = np.median(images[..., ~scan.gradients.is_b0], axis=-1)
        head = typical >= _HEAD_LEVEL * np.percentile(typical, 98)
        inner = ndimage.binary_erosion(head, border_value=1)
        return cls(images, inner if inner.sum() > head.sum() / 5 else head)

    def detail(self, log_image: np.ndarray) -> np.ndarray:
        """The fine detail (V,) of a log image (X, Y, Z), at the V blocks of the head.

        It is the image minus its Gaussian local mean within the head, which removes any bias
        field.
        """
        broad, share = (ndimage.gaussian_filter(x * self.head, 1.5) for x in (log_image, 1.0))
        return log_image[self.head] - broad[self.head] / share[self.head]
