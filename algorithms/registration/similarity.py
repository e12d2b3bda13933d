"""How well a scan's contrast matches the atlas's, differentiably in the matched points."""

import numpy as np
import torch

from ..numerics.descent import Sampler, as_tensor
from .contrast import COMPARABLE, Contrast


class Similarity:
    """The correlation of each contrast image with the atlas's, over a fixed set of samples.

    ``values`` (V, 4) are the scan's contrast. The outline is compared on all samples, and the
    other two inside the brain. Samples exist only where the scan does, so that whatever part of
    the head is out of view costs nothing.
    """

    def __init__(self, values: np.ndarray, atlas: Contrast) -> None:
        inside = values[:, COMPARABLE] ** 2
        weights = as_tensor(np.stack([np.ones_like(inside), inside, inside]))
        self._weights = weights / weights.sum(dim=-1, keepdim=True).clamp(min=1e-6)
        self._scan = self._standardised(as_tensor(values.T[:COMPARABLE]))
        self._atlas = Sampler(atlas.images[..., :COMPARABLE], atlas.grid.affine)

    def __call__(self, points: torch.Tensor) -> torch.Tensor:
        """The images' correlations (B, 3), for B ways to place the samples in the template.

        ``points`` (B, V, 3) are in its RAS+ mm.
        """
        values = self._atlas(points).transpose(0, 1)
        centred = values - (self._weights * values).sum(dim=-1, keepdim=True)
        weighted = self._weights * centred
        return (weighted * self._scan).sum(-1) * ((weighted * centred).sum(-1) + 1e-6).rsqrt()

    def _standardised(self, values: torch.Tensor) -> torch.Tensor:
        centred = values - (self._weights * values).sum(dim=-1, keepdim=True)
        return centred * ((self._weights * centred**2).sum(dim=-1, keepdim=True) + 1e-6).rsqrt()
