"""How well a scan's contrast matches the atlas's, differentiably in the matched points."""

import numpy as np
import torch

from ..numerics.descent import Sampler, as_tensor
from .contrast import COMPARABLE, Contrast


class Similarity:
    """A differentiable measure of how a scan's outline, tissue and FA correlate with the atlas's.

    ``values`` (V, 4) are those three and the mask of comparison, at V fixed samples of the scan.
    The outline is compared on all samples, and the other two inside the brain. Samples exist only
    where the scan does, so a part of the head that is out of view costs nothing.
    """

    def __init__(self, values: np.ndarray, atlas: Contrast) -> None:
        inside = values[:, COMPARABLE] ** 2
        weights = as_tensor(np.stack([np.ones_like(inside), inside, inside]))
        self._weights = weights / weights.sum(dim=-1, keepdim=True).clamp(min=1e-6)
        self._scan = self._standardised(as_tensor(values.T[:COMPARABLE]))
        self._atlas = Sampler(atlas.images[..., :COMPARABLE], atlas.grid.affine)

    def __call__(self, points: torch.Tensor) -> torch.Tensor:
        """The correlations (B, 3) of the scan's outline, tissue and FA with the atlas's.

        ``points`` (B, V, 3) are B placements of the scan's V samples, in the template's RAS+ mm.
        """
        values = self._atlas(points).transpose(0, 1)
        centred = values - (self._weights * values).sum(dim=-1, keepdim=True)
        weighted = self._weights * centred
        return (weighted * self._scan).sum(-1) * ((weighted * centred).sum(-1) + 1e-6).rsqrt()

    def _standardised(self, values: torch.Tensor) -> torch.Tensor:
        centred = values - (self._weights * values).sum(dim=-1, keepdim=True)
        return centred * ((self._weights * centred**2).sum(dim=-1, keepdim=True) + 1e-6).rsqrt()
