"""The diffusion tensor: S = S0·exp(−b·gᵀDg)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .gradients import Gradients
from .grids import unmask
from .scan import Scan

#: Above this b-value (s/mm²) the decay is far from Gaussian.
GAUSSIAN_LIMIT = 1500.0
#: Where each entry of the 3×3 matrix is among xx, xy, xz, yy, yz, zz.
MATRIX_INDEX = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
_BLOCK = 20_000


@dataclass(frozen=True, eq=False)
class Tensor:
    """``diffusivity`` (..., 6) in mm²/s and world RAS+, as xx, xy, xz, yy, yz, zz; ``s0`` (...).

    The scalar maps treat negative eigenvalues as zero, so FA lies between 0 and 1.
    """

    diffusivity: np.ndarray
    s0: np.ndarray

    @cached_property
    def _eigen(self) -> tuple[np.ndarray, np.ndarray]:
        fitted = np.asarray(self.diffusivity.any(axis=-1))
        values, vectors = np.linalg.eigh(self.diffusivity[fitted][:, MATRIX_INDEX])
        return unmask(values[:, ::-1], fitted), unmask(vectors[:, :, 2], fitted)

    @property
    def eigenvalues(self) -> np.ndarray:
        """(..., 3), largest first, negative ones included."""
        return self._eigen[0]

    @property
    def v1(self) -> np.ndarray:
        return self._eigen[1]

    @property
    def md(self) -> np.ndarray:
        return self.eigenvalues.clip(0).mean(axis=-1)

    @property
    def ad(self) -> np.ndarray:
        return self.eigenvalues[..., 0].clip(0)

    @property
    def rd(self) -> np.ndarray:
        return self.eigenvalues[..., 1:].clip(0).mean(axis=-1)

    @cached_property
    def fa(self) -> np.ndarray:
        values = self.eigenvalues.clip(0)
        power = np.maximum(np.mean(values**2, axis=-1), 1e-30)
        return np.sqrt(1.5 * values.var(axis=-1) / power).clip(max=1)

    def predict(self, gradients: Gradients) -> np.ndarray:
        """The signal (..., N) for a gradient table."""
        weighting = (gradients.bvals[:, None] * gradients.dyads).astype(np.float32)
        return self.s0[..., None] * np.exp(np.minimum(-self.diffusivity @ weighting.T, 20))


def tensor_volumes(gradients: Gradients) -> np.ndarray:
    """Which volumes to fit: those up to `GAUSSIAN_LIMIT` if they suffice, or else all."""
    low = gradients.bvals <= GAUSSIAN_LIMIT
    return low if gradients[low].determines_tensor else np.ones_like(low)


def design_matrix(gradients: Gradients) -> np.ndarray:
    """(N, 7) matrix A with log S = A · (D in µm²/ms, log S0). Those units keep it well scaled."""
    weighting = -1e-3 * gradients.bvals[:, None] * gradients.dyads
    return np.column_stack([weighting, np.ones(len(gradients))])


def fit_tensor(scan: Scan, mask: np.ndarray, reweightings: int = 2) -> Tensor:
    """Fit log S by least squares, then reweight by the squared prediction (Veraart 2013).

    With no reweighting this is the ordinary least-squares fit. Images are zero outside the mask.
    """
    if not scan.gradients.determines_tensor:
        raise ValueError("a tensor needs at least 6 well spread directions")
    used = tensor_volumes(scan.gradients)
    design = design_matrix(scan.gradients[used])
    mask = mask & (scan.data.max(axis=-1) > 0)
    signal = scan.data[mask][:, used]
    blocks = np.array_split(signal, len(signal) // _BLOCK + 1)
    fit = np.concatenate([_fit_block(block, design, reweightings) for block in blocks])
    fit = fit.astype(np.float32)
    return Tensor(unmask(fit[:, :6] / 1000, mask), unmask(np.exp(fit[:, 6]), mask))


def _fit_block(signal: np.ndarray, design: np.ndarray, reweightings: int) -> np.ndarray:
    floor = np.maximum(1e-3 * signal.max(axis=1, keepdims=True), 1e-30)
    log_signal = np.log(np.maximum(signal, floor), dtype=float)
    fit = log_signal @ np.linalg.pinv(design).T
    products = (design[:, :, None] * design[:, None, :]).reshape(len(design), 49)
    for _ in range(reweightings):
        predicted = fit @ design.T
        weights = np.exp(2 * (predicted - predicted.max(axis=1, keepdims=True))).clip(1e-6)
        normal = (weights @ products).reshape(-1, 7, 7)
        fit = np.linalg.solve(normal, ((weights * log_signal) @ design)[..., None])[..., 0]
    return fit
