"""The spatial term of RUMBA-SD+TV, div(∇f/|∇f|), on the voxels of a mask alone."""

import numpy as np
import torch
from torch import Tensor

from ..dwi.grids import Grid
from . import fused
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
#: Unit normals are kept as 16-bit integers of this length.
_UNIT = 32_000


def prior_strength(signals: Tensor, kernel: Kernel) -> Tensor:
    """Each voxel's factor (V, 1) on RUMBA-SD's weight of total variation, for S/S0 (V, N).

    A step divides the likelihood's gradient by HᵀHf, for the dictionary H and fractions f, but not
    TV's. That leaves TV too weak at high b and too strong at low b, so TV is divided alike.
    """
    mean_column = kernel.left.T @ kernel.right.mean(dim=1, keepdim=True)
    return _PRIOR_SCALE * signals.shape[1] ** _PRIOR_EXPONENT / (signals @ mean_column)


class TotalVariation:
    """RUMBA-SD's total variation, for each of the M columns of a mask's fractions (V, M).

    It takes forward differences and their adjoint, and nothing flows across the mask's edge.
    "Forward" is fixed in world space, so that the result does not depend on how the image is
    stored, and a voxel's longer sides count for less.
    In each step, call `set_weight`, then `store_normals` for all voxels, and then `smooth`.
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
        index = np.pad(index, 1, constant_values=-1)
        voxels = np.argwhere(mask) + 1
        sides = grid.affine[:3, :3]
        steps = np.diag(np.sign(sides[np.abs(sides).argmax(axis=0), range(3)])).astype(int)
        ahead, behind = (
            np.stack([index[tuple((voxels + sign * step).T)] for step in steps], axis=1)
            for sign in (1, -1)
        )
        scale = grid.voxel_size.min() / grid.voxel_size
        self._scale = torch.as_tensor(scale, dtype=torch.float32, device=device)
        # At the mask's edge, a voxel is its own neighbour ahead, and a blank row is that behind.
        self._ahead = torch.as_tensor(np.where(ahead < 0, own[:, None], ahead), device=device)
        self._behind = torch.as_tensor(np.where(behind < 0, len(own), behind), device=device)
        self._normals = torch.zeros((len(own) + 1, 3, columns), dtype=torch.int16, device=device)
        self._variance = torch.full((len(own), 1), torch.inf, device=device)
        self._weight = self._rounding = torch.zeros_like(self._variance)

    def set_weight(self, variance: Tensor, strength: Tensor | None = None) -> None:
        """Set total variation's weight from each voxel's noise variance (V, 1), or their mean.

        RUMBA-SD's weight is that variance itself. Accelerated fits multiply it by ``strength``
        (V, 1), and never let it rise, lest TV's own misfit be taken for noise.
        """
        variance = variance if self._voxelwise else variance.mean().expand_as(variance)
        if strength is None:
            self._weight = variance.clamp(max=MAX_WEIGHT).contiguous()
        else:
            self._variance = torch.minimum(self._variance, variance)
            self._weight = (strength * self._variance).clamp_(max=MAX_WEIGHT)
            self._rounding = STIFFNESS * self._weight

    def store_normals(self, fractions: Tensor, rows: slice) -> None:
        """Store the normalised spatial gradient ∇f/|∇f| of fractions f (V, M), at some voxels.

        ``rows`` picks those voxels from the mask's V.
        """
        ahead, rounding = self._ahead[rows], self._rounding[rows]
        normals = self._normals[:-1][rows]
        if fused.serves(fractions):
            given = fractions.numpy(), rows.start, ahead.numpy(), self._scale.numpy()
            constants = np.float32(EPSILON), np.float32(_UNIT)
            fused.store_normals(*given, rounding.numpy(), *constants, normals.numpy())
            return
        gradient = (fractions[ahead] - fractions[rows, None]) * self._scale[:, None]
        square = gradient.square().sum(dim=1) + (fractions[rows] * rounding + EPSILON).square()
        normals[:] = _UNIT * gradient * square.rsqrt()[:, None]

    def smooth(self, fractions: Tensor, rows: slice) -> None:
        """Smooth the fractions f (B, M) of the voxels at ``rows``, in place, by total variation.

        They are divided by 1 − weight·div(∇f/|∇f|), which `MAX_WEIGHT` keeps positive
        (Canales-Rodríguez 2015, Eq. 12).
        """
        behind = self._behind[rows]
        weight = self._weight[rows]
        scale = self._scale / _UNIT
        if fused.serves(fractions):
            arrays = (each.numpy() for each in (behind, scale, weight, self._normals))
            fused.smooth(fractions.numpy(), rows.start, *arrays)
            return
        inflow = self._normals[behind, torch.arange(3, device=behind.device)]
        fractions /= 1 - weight * (scale @ (self._normals[:-1][rows].float() - inflow))
