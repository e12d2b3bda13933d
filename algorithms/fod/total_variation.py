"""The spatial term of RUMBA-SD+TV, div(∇f/|∇f|), on the voxels of a mask alone."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..dwi.grids import Grid
from .kernel import Kernel

#: Keeps |∇f| above zero. The paper asks only for a small positive constant. Chosen by hand.
EPSILON = 2e-7
#: The largest weight in a step. Above it, the explicit step would outgrow the differences that it
#: evens out. Chosen by hand.
MAX_WEIGHT = 1 / 64
#: The largest eigenvalue of the 3D Laplacian. Rounding |∇f| off by as much keeps momentum stable.
STIFFNESS = 12.0
#: For N volumes, TV's weight against the log-likelihood is scale·N^exponent: 5 at 9 directions and
#: 8 at 70. Chosen on the crossing and ISBI phantoms.
_PRIOR_SCALE, _PRIOR_EXPONENT = 2.75, 0.25


def prior_strength(signals: Tensor, kernel: Kernel) -> Tensor:
    """(V, 1) factors on the paper's weight, for signals (V, N).

    A step divides the likelihood's gradient by HᵀHf but not TV's, which leaves TV too weak at high
    b and too strong at low b. So TV is divided alike.
    """
    mean_column = kernel.left.T @ kernel.right.mean(dim=1, keepdim=True)
    return _PRIOR_SCALE * signals.shape[1] ** _PRIOR_EXPONENT / (signals @ mean_column)


class TotalVariation:
    """Forward differences and their adjoint, for each of the M columns of (V, M) fractions.

    Nothing flows across the mask's edge. "Forward" is fixed in world space, so that the result
    does not depend on how the image is stored, and a voxel's longer sides count for less.
    In each step, call `set_weight`, then `store_normals` for all voxels, and then `divisor`.
    """

    def __init__(
        self,
        mask: np.ndarray,
        grid: Grid,
        columns: int,
        device: torch.device,
        voxelwise: bool = False,
    ) -> None:
        self._voxelwise = voxelwise
        own = np.arange(mask.sum())
        index = np.full(mask.shape, -1)
        index[mask] = own
        index, voxels = np.pad(index, 1, constant_values=-1), np.argwhere(mask) + 1
        sides = grid.affine[:3, :3]
        steps = np.diag(np.sign(sides[np.abs(sides).argmax(axis=0), range(3)])).astype(int)
        ahead, behind = (
            np.stack([index[tuple((voxels + sign * step).T)] for step in steps], axis=1)
            for sign in (1, -1)
        )
        scale = np.tile(grid.voxel_size.min() / grid.voxel_size, (len(own), 1))

        def tensor(values: np.ndarray, dtype: torch.dtype) -> Tensor:
            return torch.as_tensor(values, dtype=dtype, device=device)

        # Each difference and each divergence is a weighted sum of rows: one fused operation.
        pairs = np.stack(np.broadcast_arrays(ahead.clip(0), own[:, None]), axis=-1)
        self._pairs = tensor(pairs, torch.long)
        self._pair_weights = tensor((scale * (ahead >= 0))[..., None] * [1, -1], torch.float32)
        faces = np.hstack([3 * own[:, None] + range(3), 3 * behind.clip(0) + range(3)])
        self._faces = tensor(faces, torch.long)
        self._face_weights = tensor(np.hstack([scale, -scale * (behind >= 0)]), torch.float16)
        self._normals = torch.empty((len(own), 3, columns), dtype=torch.float16, device=device)
        self._variance = torch.full((len(own), 1), torch.inf, device=device)
        self._weight = self._rounding = torch.zeros_like(self._variance)

    def set_weight(self, variance: Tensor, strength: Tensor | None = None) -> None:
        """Set the weight from each voxel's noise variance (V, 1), or from their mean.

        The paper's weight is that variance itself. Accelerated fits multiply it by ``strength``
        (V, 1), and never let it rise, lest TV's own misfit be taken for noise.
        """
        variance = variance if self._voxelwise else variance.mean().expand_as(variance)
        if strength is None:
            self._weight = variance.clamp(max=MAX_WEIGHT)
        else:
            self._variance = torch.minimum(self._variance, variance)
            self._weight = (strength * self._variance).clamp_(max=MAX_WEIGHT)
            self._rounding = STIFFNESS * self._weight

    def store_normals(self, fractions: Tensor, rows: slice) -> None:
        """Store ∇f/|∇f| for some ``rows`` of the fractions (V, M)."""
        pairs, weights = self._pairs[rows].view(-1, 2), self._pair_weights[rows].view(-1, 2)
        gradient = embedding_bag(pairs, fractions, mode="sum", per_sample_weights=weights)
        gradient = gradient.view(-1, 3, fractions.shape[1])
        square = (fractions[rows] * self._rounding[rows]).add_(EPSILON).square_()
        for component in gradient.unbind(dim=1):
            square.addcmul_(component, component)
        self._normals[rows] = gradient.mul_(square.rsqrt_()[:, None])

    def divisor(self, rows: slice) -> Tensor:
        """(rows, M): 1 − weight·div(∇f/|∇f|), from Eq. 12. `MAX_WEIGHT` keeps it positive."""
        normals, weights = self._normals.flatten(0, 1), self._face_weights[rows]
        curvature = embedding_bag(
            self._faces[rows], normals, mode="sum", per_sample_weights=weights
        )
        return curvature.float().mul_(-self._weight[rows]).add_(1)
