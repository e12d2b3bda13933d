"""How well a scan's contrast matches the atlas's, differentiably in the matched points."""

import numpy as np
import torch
from torch.nn.functional import grid_sample

from ..dwi.grids import Grid
from ..numerics.descent import as_tensor
from .contrast import COMPARABLE, Contrast


def world_to_cube(grid: Grid) -> np.ndarray:
    """The affine (4, 4) from world mm to where ``grid_sample`` has the grid: from −1 to 1."""
    to_cube = np.diag([*2 / (np.array(grid.shape) - 1), 1])
    to_cube[:3, 3] = -1
    return to_cube @ np.linalg.inv(grid.affine)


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
        self._atlas = as_tensor(atlas.images.T[:COMPARABLE])[None]
        self._to_cube = as_tensor(world_to_cube(atlas.grid))

    def __call__(self, points: torch.Tensor) -> torch.Tensor:
        """Correlations (B, 3), for B ways (B, V, 3) to place the samples in the template."""
        cube = points @ self._to_cube[:3, :3].T + self._to_cube[:3, 3]
        atlas = self._atlas.expand(len(points), -1, -1, -1, -1)
        values = grid_sample(atlas, cube[:, None, None], align_corners=True)[:, :, 0, 0]
        return (self._weights * self._scan * self._standardised(values)).sum(-1)

    def _standardised(self, values: torch.Tensor) -> torch.Tensor:
        centred = values - (self._weights * values).sum(dim=-1, keepdim=True)
        return centred * ((self._weights * centred**2).sum(dim=-1, keepdim=True) + 1e-6).rsqrt()
