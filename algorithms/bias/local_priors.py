"""The atlas, sampled at a scan's voxels and rotated with the head."""

from dataclasses import dataclass, replace

import numpy as np

from ..dwi.sampling import sample
from ..dwi.tensor import MATRIX_INDEX
from ..registration.atlas import Atlas
from ..registration.transform import TemplateTransform
from .watson import mean_squared_cosine

#: α and β of a wide density, for points where the atlas has no brain. Chosen by hand.
_VAGUE = (1.5, 6.0)


@dataclass(frozen=True, eq=False)
class LocalPriors:
    """An atlas's priors on tissue, FA and fibre direction, at V points of a scan.

    ``tissues`` (V, 3) are the probabilities of white matter, grey matter and fluid. Each tissue's
    Beta density of FA is held as its ``mean``, α / (α + β), and ``size``, α + β, both (V, 3). The
    Watson prior has a unit ``direction`` (V, 3) in the scan's world RAS+, and a ``concentration``
    (V,) per unit of FA.
    """

    tissues: np.ndarray
    mean: np.ndarray
    size: np.ndarray
    direction: np.ndarray
    concentration: np.ndarray

    @classmethod
    def at(cls, points: np.ndarray, atlas: Atlas, template: TemplateTransform) -> "LocalPriors":
        """Sample the atlas's priors at points (V, 3) of the scan's world, in RAS+ mm."""
        in_template = template.to_template(points)

        def sampled(image: np.ndarray) -> np.ndarray:
            return sample(image, atlas.grid, in_template)

        # Axes have no sign, so it is their outer products that are interpolated.
        rows, columns = np.triu_indices(3)
        dyads = atlas.direction[..., rows] * atlas.direction[..., columns]
        scatter = sampled(dyads * atlas.concentration[..., None])[:, MATRIX_INDEX]
        values, vectors = np.linalg.eigh(scatter)
        direction = np.einsum("vji,vj->vi", template.rotations(points), vectors[..., 2])
        missing = 1 - sampled(atlas.brain > 0)[:, None]
        alpha = sampled(atlas.alpha) + _VAGUE[0] * missing
        size = alpha + sampled(atlas.beta) + _VAGUE[1] * missing
        concentration = values[:, 2] - values[:, 1]
        return cls(sampled(atlas.tissues), alpha / size, size, direction, concentration)

    def scaled(self, anisotropy: np.ndarray) -> "LocalPriors":
        """The priors with their mean FA and Watson concentration multiplied by ``anisotropy``.

        ``anisotropy`` (V,) is the share of the atlas's anisotropy that the brain has at each
        point.
        """
        mean, concentration = anisotropy[:, None] * self.mean, anisotropy * self.concentration
        return replace(self, mean=mean, concentration=concentration)

    def mean_fa(self, classes: np.ndarray) -> np.ndarray:
        """The expected FA (V,), given each voxel's tissue probabilities (V, 3)."""
        return np.sum(classes * self.mean, axis=1)

    def mean_anisotropy(self, classes: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The prior's expected relative anisotropy gᵀDg / MD − 1 (V, N), for a prolate tensor D.

        ``directions`` g (N, 3) are unit vectors in the scan's world RAS+, and ``classes`` (V, 3)
        are each voxel's tissue probabilities.
        """
        fa = self.mean_fa(classes)
        order = (3 * mean_squared_cosine(self.concentration * fa) - 1) / 2
        size = order * fa / np.sqrt(3 - 2 * fa**2)
        return size[:, None] * (3 * (self.direction @ directions.T) ** 2 - 1)
