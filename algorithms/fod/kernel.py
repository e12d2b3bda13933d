"""The dictionary of Richardson-Lucy deconvolution, in the few dimensions that it spans."""

import numpy as np
import torch

from ..dwi.gradients import Gradients
from .response import Response

#: Singular values below these shares of the largest are left out of H, and of the rough H.
RANK_TOLERANCE, ROUGH_TOLERANCE = 2e-3, 0.04


class Kernel:
    """H (N, M + 2) has a column for a fibre along each of M axes, for grey matter and for CSF.

    It is kept as H ≈ ``signals``ᵀ · ``modes``, where the rows of ``signals`` (rank, N) are
    orthonormal. Their first ``rough_rank`` give HᵀH to about 1%.
    """

    def __init__(
        self,
        responses: dict[str, Response],
        gradients: Gradients,
        axes: np.ndarray,
        device: torch.device,
    ) -> None:
        fibres = responses["wm"].dictionary(gradients, axes)
        isotropic = np.column_stack(
            [responses[name].mean(gradients.bvals) for name in ("gm", "csf")]
        )
        # The isotropic columns come first and whole. Singular values would rank CSF's as a
        # detail, since it is one column in hundreds, and its steps would then diverge.
        space = np.linalg.qr(isotropic, mode="complete")[0]
        left, values, _ = np.linalg.svd(space[:, 2:].T @ fibres, full_matrices=False)
        values /= np.linalg.norm(fibres, 2)
        # Matrix products are quickest on multiples of 8, so rows of zeros may be added.
        rank, self.rough_rank = (
            (2 + int(np.sum(values > tolerance)) + 7) // 8 * 8
            for tolerance in (RANK_TOLERANCE, ROUGH_TOLERANCE)
        )
        signals = np.vstack([space[:, :2].T, left.T @ space[:, 2:].T, np.zeros((7, len(space)))])[
            :rank
        ]
        self.signals, self.modes = (
            torch.as_tensor(matrix, dtype=torch.float32, device=device).contiguous()
            for matrix in (signals, signals @ np.hstack([fibres, isotropic]))
        )
