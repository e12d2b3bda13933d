"""The dictionary of Richardson-Lucy deconvolution, in the few dimensions that it spans."""

from typing import NamedTuple

import numpy as np
import torch

from ..dwi.gradients import Gradients
from .response import Response

#: Singular values below these shares of the largest are left out of H, and count as weak.
RANK_TOLERANCE, WEAK_TOLERANCE = 2e-3, 0.04


class Band(NamedTuple):
    signals: torch.Tensor
    modes: torch.Tensor


class Kernel:
    """H (N, M + 2) has a column for a fibre along each of M axes, for grey matter and for CSF.

    It is kept as H ≈ ``signals``ᵀ · ``modes``, where the rows of ``signals`` (rank, N) are
    orthonormal. The ``strong`` rows give HᵀH to about 1%, and the others are ``weak``.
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
        rank, strong = (
            (2 + int(np.sum(values > tolerance)) + 7) // 8 * 8
            for tolerance in (RANK_TOLERANCE, WEAK_TOLERANCE)
        )
        signals = np.vstack([space[:, :2].T, left.T @ space[:, 2:].T, np.zeros((7, len(space)))])[
            :rank
        ]
        self.signals, self.modes = (
            torch.as_tensor(matrix, dtype=torch.float32, device=device).contiguous()
            for matrix in (signals, signals @ np.hstack([fibres, isotropic]))
        )
        self.strong = Band(self.signals[:strong], self.modes[:strong])
        self.weak = Band(self.signals[strong:], self.modes[strong:])
