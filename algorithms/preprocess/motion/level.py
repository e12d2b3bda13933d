"""A scan's volumes at one scale, seen through their warps."""

import numpy as np
from scipy import ndimage

from ...numerics.splines import interpolate, spline_coefficients
from ...numerics.threads import thread_map
from .lattice import Lattice, Region, Warp
from .polynomials import Polynomials

# These values were chosen by hand.
#: Lattice points beyond the mask that are compared, since the brain's edge shows motion best.
_MARGIN = 2
#: The standard deviation of a lattice point's footprint in spacings, and of a voxel's in voxels.
_FOOTPRINT = 0.45
#: Along an axis with fewer voxels than this, the edge slices are compared as well.
_THIN = 5


class Level:
    """One scale of motion correction: volumes (N, X, Y, Z), smoothed to suit a lattice of points.

    The points are ``spacing`` mm apart, and cover the ``region`` around the brain ``mask``.
    ``degree`` is that of the warps' polynomials, and ``bias_degree`` that of the bias fields.
    """

    def __init__(
        self,
        volumes: np.ndarray,
        mask: np.ndarray,
        region: Region,
        spacing: float,
        degree: int,
        bias_degree: int,
    ) -> None:
        self.spacing = spacing
        steps = (spacing / region.grid.voxel_size).clip(1)
        axes = []
        for middle, half_size, step, size in zip(
            region.middle, region.half_size, steps, mask.shape, strict=True
        ):
            count = np.ceil(half_size / step) + _MARGIN
            axis = np.floor(middle) + step * np.arange(-count, count + 1)
            axes.append(axis[(axis >= 0) & (axis <= size - 1)])
        self.lattice = Lattice(region, axes, degree)
        self.bias_basis = Polynomials(self.lattice.coordinates, bias_degree)
        self.brain = interpolate(mask.astype(np.float32), self.lattice.voxels) > 0.25
        self.compared = ndimage.binary_dilation(self.brain, np.ones((3, 3, 3)), _MARGIN)
        self._sampled = ndimage.binary_dilation(self.compared)
        sigma = _FOOTPRINT * np.sqrt(steps**2 - 1)
        # Trilinear sampling blurs by an amount that depends on the pose, unless blur is ample.
        self._order = 3 if steps.min() < 1.5 else 1

        def splines(volume: np.ndarray) -> np.ndarray:
            smooth = ndimage.gaussian_filter(volume, sigma, mode="nearest")
            return spline_coefficients(smooth) if self._order == 3 else smooth

        self._volumes = thread_map(splines, volumes)

    def view(self, volume: int, warp: Warp) -> tuple[np.ndarray, np.ndarray]:
        """The volume of this index, warped onto the lattice (X, Y, Z), and its weights (X, Y, Z).

        The weights are 1 in and around the brain, and fall to 0 at the faces of the field of view.
        """
        voxels = (
            self.lattice.transform_points(warp)
            .reshape(3, -1)
            .compress(self._sampled.ravel(), axis=1)
        )
        image, inside = np.zeros((2, *self.lattice.shape), np.float32)
        image[self._sampled] = interpolate(self._volumes[volume], voxels, self._order)
        sizes = np.array(self._volumes[volume].shape, np.float32)[:, None]
        depth = np.minimum(voxels, sizes - 1 - voxels) + (sizes < _THIN)
        inside[self._sampled] = depth.min(axis=0).clip(0, 1)
        return image, inside * self.compared

    def views(self, warps: dict[int, Warp]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each volume warped onto the lattice (X, Y, Z), with its weights.

        ``warps`` are by volume index. The weights (X, Y, Z) are 1 in and around the brain, and 0
        beyond the volume's field of view.
        """
        return thread_map(lambda item: self.view(*item), warps.items())

    def mean(self, warps: dict[int, Warp]) -> tuple[np.ndarray, np.ndarray]:
        """The mean (X, Y, Z) on the lattice of warped volumes, and its weights (X, Y, Z).

        ``warps`` are by volume index. In and around the brain, a weight is the squared share of
        the volumes that have the point in view. Elsewhere it is 0.
        """
        images, insides = zip(*self.views(warps), strict=True)
        return np.mean(images, axis=0), np.mean(insides, axis=0) ** 2
