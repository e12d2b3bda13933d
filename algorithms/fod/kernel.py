"""The dictionary of Richardson-Lucy deconvolution, in the few dimensions that it spans."""

from typing import NamedTuple

import numpy as np
import torch

from ..dwi.gradients import Gradients
from .response import Response

#: Shares of the largest singular value. Singular vectors below the first are truncated, and those
#: below the second are the trailing ones. Chosen by hand; benchmarks/fod.py compares the result
#: with DIPY's, which truncates nothing.
RANK_TOLERANCE, LEADING_TOLERANCE = 2e-3, 0.04


class SingularVectors(NamedTuple):
    """K components of the SVD of a Richardson-Lucy dictionary, which add ``left``ᵀ · ``right``.

    ``left`` (K, N) is over the N volumes. ``right`` (K, M + 2) is over M fibre axes, grey matter
    and CSF, and carries the singular values.
    """

    left: torch.Tensor
    right: torch.Tensor


class Kernel:
    """The dictionary H (N, M + 2) of Richardson-Lucy deconvolution, as a truncated SVD.

    H has a column for a fibre along each of M axes, for grey matter and for CSF, and is about
    ``left``ᵀ · ``right``. The rows of ``left`` (rank, N) are orthonormal, and ``right``
    (rank, M + 2) carries the singular values. The ``leading`` rows give HᵀH to about 1%, and the
    others are ``trailing``. ``axes`` (M, 3) are in the gradients' frame.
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
        vectors, values, _ = np.linalg.svd(space[:, 2:].T @ fibres, full_matrices=False)
        values /= np.linalg.norm(fibres, 2)
        # Matrix products are quickest on multiples of 8, so rows of zeros may be added.
        rank, leading = (
            (2 + int(np.sum(values > tolerance)) + 7) // 8 * 8
            for tolerance in (RANK_TOLERANCE, LEADING_TOLERANCE)
        )
        rows = [space[:, :2].T, vectors.T @ space[:, 2:].T, np.zeros((7, len(space)))]
        left = np.vstack(rows)[:rank]
        self.left, self.right = (
            torch.as_tensor(matrix, dtype=torch.float32, device=device).contiguous()
            for matrix in (left, left @ np.hstack([fibres, isotropic]))
        )
        self.leading = SingularVectors(self.left[:leading], self.right[:leading])
        self.trailing = SingularVectors(self.left[leading:], self.right[leading:])
