"""The heads that the simulated scanner images: their interface, and heads made of tensors."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import ndimage

from ..dwi.gradients import Gradients
from ..dwi.grids import Grid
from ..dwi.scan import Scan
from ..dwi.tensor import IDENTITY, Tensor, fit_tensor

#: MD (mm²/s) above which a voxel counts as fluid, and FA above which tissue counts as white. Both
#: were chosen by hand.
TISSUE_MD = 1.2e-3
WHITE_MATTER_FA = 0.35


class Head(Protocol):
    """The interface of a head that the simulated scanner can image.

    It has a grid, masks of the brain and white matter, and a noise-free signal for any gradients.
    """

    @property
    def grid(self) -> Grid:
        """The grid of the head's masks and signal."""

    @property
    def mask(self) -> np.ndarray:
        """A mask (X, Y, Z) of the brain."""

    @property
    def white_matter(self) -> np.ndarray:
        """A mask (X, Y, Z) of white matter, whose mean b0 signal defines the SNR."""

    def signal(self, gradients: Gradients) -> np.ndarray:
        """The noise-free signal (X, Y, Z, N), for directions in world RAS+."""


@dataclass(frozen=True, eq=False)
class TensorHead:
    """A simulated head with one diffusion tensor in each voxel, and a brain ``mask`` (X, Y, Z)."""

    tensor: Tensor
    grid: Grid
    mask: np.ndarray

    @classmethod
    def from_scan(cls, scan: Scan, mask: np.ndarray) -> "TensorHead":
        """A simulated head of tensors fitted to a real scan within its brain ``mask`` (X, Y, Z).

        The scalp and eyes outside the mask are kept, as isotropic tissue.
        """
        brain = fit_tensor(scan, mask)
        b_value, volumes = next(iter(scan.gradients.shells.items()))
        # The median outside the brain is the noise floor, which the simulated scanner adds anew.
        floor = np.median(scan.mean_b0[~mask]) if not mask.all() else 0.0
        s0 = np.sqrt((scan.mean_b0**2 - floor**2).clip(0))
        weighted = np.sqrt((scan.data[..., volumes].mean(axis=-1) ** 2 - floor**2).clip(0))
        attenuation = np.divide(weighted, s0, out=np.ones_like(s0), where=s0 > 0)
        isotropic = -np.log(attenuation.clip(np.exp(-3e-3 * b_value), 1)) / b_value
        # Noise can fit a negative MD at the brain's edge, and that signal would grow with b.
        fitted = mask & (brain.diffusivity @ IDENTITY > 0)
        diffusivity = np.where(
            fitted[..., None], brain.diffusivity, isotropic[..., None] * IDENTITY
        )
        s0 = np.where(fitted, brain.s0, s0)
        return cls(Tensor(diffusivity.astype(np.float32), s0.astype(np.float32)), scan.grid, mask)

    @property
    def tissue(self) -> np.ndarray:
        """A mask (X, Y, Z) of the brain without its fluid and its outer two voxels."""
        return ndimage.binary_erosion(self.mask, iterations=2) & (self.tensor.md < TISSUE_MD)

    @property
    def white_matter(self) -> np.ndarray:
        """A mask (X, Y, Z) of white matter: the brain's tissue with an FA above 0.35."""
        return self.tissue & (self.tensor.fa > WHITE_MATTER_FA)

    def signal(self, gradients: Gradients) -> np.ndarray:
        """The noise-free signal S0·exp(−b·gᵀDg), (X, Y, Z, N), which is never above S0."""
        return np.minimum(self.tensor.predict(gradients), self.tensor.s0[..., None])

    def altered(
        self,
        region: np.ndarray,
        md: float | np.ndarray = 1.0,
        anisotropy: float | np.ndarray = 1.0,
    ) -> "TensorHead":
        """The head with its MD and anisotropy scaled within a mask ``region`` (X, Y, Z).

        There D becomes md·(MD·I + anisotropy·(D − MD·I)). An array holds one value for each voxel
        of the region.
        """
        diffusivity = self.tensor.diffusivity.copy()
        isotropic = (diffusivity[region] @ IDENTITY / 3)[:, None] * IDENTITY
        deviation = np.reshape(anisotropy, (-1, 1)) * (diffusivity[region] - isotropic)
        diffusivity[region] = np.reshape(md, (-1, 1)) * (isotropic + deviation)
        return replace(self, tensor=Tensor(diffusivity, self.tensor.s0))

    def with_lesion(self, region: np.ndarray) -> "TensorHead":
        """The head with an acute infarct in a mask (X, Y, Z): MD at 60%, anisotropy at 30%."""
        return self.altered(region, md=0.6, anisotropy=0.3)


@dataclass(frozen=True, eq=False)
class PlacedHead:
    """A simulated ``head`` moved in world space: its images are unchanged, but lie on ``grid``."""

    head: Head
    grid: Grid

    @classmethod
    def at(cls, head: Head, position: np.ndarray) -> "PlacedHead":
        """The head moved so that its brain's centroid is at a position (3,) in world mm."""
        return cls(head, head.grid.shifted(position - brain_centre(head)))

    @property
    def mask(self) -> np.ndarray:
        """The head's own brain mask (X, Y, Z)."""
        return self.head.mask

    @property
    def white_matter(self) -> np.ndarray:
        """The head's own white-matter mask (X, Y, Z)."""
        return self.head.white_matter

    def signal(self, gradients: Gradients) -> np.ndarray:
        """The head's own noise-free signal (X, Y, Z, N)."""
        return self.head.signal(gradients)


def brain_centre(head: Head) -> np.ndarray:
    """The centroid (3,) of the brain, in world mm."""
    return head.grid.to_world(np.array(ndimage.center_of_mass(head.mask)))


def deep_ball(head: Head, radius: float = 9.0) -> np.ndarray:
    """A mask (X, Y, Z) of the ball of ``radius`` mm that lies deepest in a head's white matter."""
    sigma = 0.7 * radius / head.grid.voxel_size
    depth = ndimage.gaussian_filter(head.white_matter.astype(np.float32), sigma)
    centre = head.grid.to_world(np.array(np.unravel_index(depth.argmax(), depth.shape)))
    return np.linalg.norm(head.grid.points() - centre, axis=-1) <= radius
