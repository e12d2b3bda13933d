"""A last, finer warp of the atlas, which lays its fibres on the scan's own.

The first registration sees only a noisy FA, before bias correction. This one sees the finished
tensors, whose directions tell neighbouring tracts apart.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from ..dwi.grids import Grid, bounding_box
from ..dwi.sampling import FWHM_PER_SIGMA, blurred, sample
from ..dwi.tensor import IDENTITY, MULTIPLICITY, Tensor
from ..numerics.cosines import Cosines
from ..numerics.descent import Sampler, as_tensor, cosine_fields, lbfgs
from .atlas import WHITE, Atlas
from .contrast import RESOLUTION
from .transform import TemplateTransform

# These values were chosen on benchmarks/people.py, and so that a lesion keeps its size.
#: Along each axis.
_COSINES = 16
#: The costs of the mean squared gradient of the displacement, and of its curvature (mm²).
_STRETCHING, _BENDING = 0.3, 150.0
_ITERATIONS = 30
#: Voxels are compared where the atlas has more white matter than this, or beside it.
_LEAST_WHITE = 0.2
#: A dot product of the six components, times these, is that of the matrices.
_ENTRIES = np.sqrt(MULTIPLICITY.astype(np.float32))


@dataclass(frozen=True, eq=False)
class FibreWarp:
    """A fine warp that is added to a registration, to lay the atlas's fibres on the scan's.

    ``displacement`` (X, Y, Z, 3) is in the scan's RAS+ mm, on a ``grid`` of the template.
    """

    template: TemplateTransform
    grid: Grid
    displacement: np.ndarray

    def to_scan(self, points: np.ndarray) -> np.ndarray:
        """Map template points (..., 3) into the scan, with the fine warp. Both are in RAS+ mm."""
        return self.template.to_scan(points) + sample(self.displacement, self.grid, points)


def find_fibre_warp(
    tensor: Tensor, grid: Grid, atlas: Atlas, template: TemplateTransform
) -> FibreWarp:
    """Refine a registration by the stiff warp that best aligns the scan's fibres with the atlas's.

    It maximises the correlation of the anisotropic parts of their tensors. ``tensor`` is on
    ``grid``, and ``template`` is the registration to refine. A correlation ignores how much
    anisotropy the brain has, and the warp is too stiff to steer a tract around its own lesion.
    """
    box = bounding_box(atlas.brain > 0.5)
    lattice = atlas.grid.cropped(box)
    used = ndimage.binary_dilation(atlas.tissues[box][..., WHITE] > _LEAST_WHITE)
    points = template.to_scan(lattice.points()[used])
    seen = sample(tensor.s0 > 0, grid, points) > 0.5
    used[used], points = seen, points[seen]
    axes = np.einsum("vji,vj->vi", template.rotations(points), atlas.direction[box][used])
    rows, columns = np.triu_indices(3)
    dyads = axes[:, rows] * axes[:, columns] - IDENTITY / 3
    expected = as_tensor((atlas.anisotropy[box][used, None] * dyads * _ENTRIES).T)
    expected /= expected.norm().clamp(min=1e-9)

    anisotropy_at = Sampler(_anisotropy(tensor, grid), grid.affine)
    start = as_tensor(points)
    cosines = Cosines.on(lattice.shape, _COSINES)
    indices = torch.from_numpy(np.flatnonzero(used))
    squared = cosines.squared_wavenumbers(lattice.voxel_size)
    stiffness = cosines.mean_squares * (_STRETCHING * squared + _BENDING * squared**2)
    # In these units all coefficients have about the same curvature.
    units = as_tensor((stiffness + 0.003 * cosines.mean_squares) ** -0.5)
    penalty = as_tensor(stiffness) * units**2

    def cost(parameters: torch.Tensor) -> torch.Tensor:
        shifts = cosine_fields(cosines, parameters * units).index_select(1, indices).T
        found = anisotropy_at(start + shifts)
        match = (found * expected).sum() / found.norm().clamp(min=1e-9)
        return (penalty * parameters**2).sum() - match

    parameters = lbfgs(cost, torch.zeros(3, len(units)), _ITERATIONS)
    return FibreWarp(template, lattice, cosines.field((parameters * units).numpy().T))


def _anisotropy(tensor: Tensor, grid: Grid) -> np.ndarray:
    """The tensors' relative anisotropy D/MD − I (X, Y, Z, 6), blurred to the atlas's resolution.

    The components are xx, xy, xz, yy, yz and zz in world RAS+, with those off the diagonal times
    √2. It fades where the b0 signal is weak.
    """
    typical = np.median(tensor.md[tensor.s0 > 0])
    mean = (tensor.diffusivity @ IDENTITY / 3)[..., None]
    relative = (tensor.diffusivity - mean * IDENTITY) / np.maximum(mean, typical)
    signal = (tensor.s0 / np.median(tensor.s0[tensor.s0 > 0])).clip(max=1)[..., None]
    blur = np.sqrt((RESOLUTION**2 - grid.voxel_size**2).clip(0)) / FWHM_PER_SIGMA
    image = relative.clip(-2, 2) * signal**2 * _ENTRIES
    return blurred(image, blur / grid.voxel_size)
