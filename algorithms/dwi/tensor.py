"""The diffusion tensor: S = S0·exp(−b·gᵀDg).

DIPY's ``TensorModel`` takes a second to import, and about seven times as long to fit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.threads import thread_map
from .gradients import Gradients
from .grids import unmask
from .scan import Scan
from .spheres import normalised

#: Above this b-value (s/mm²) the decay is far from Gaussian. A rule of thumb.
GAUSSIAN_LIMIT = 1500.0
#: Where each entry of the 3×3 matrix is among xx, xy, xz, yy, yz, zz.
MATRIX_INDEX = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
#: The identity matrix as those six components, and how often each stands in a matrix.
IDENTITY = np.array([1, 0, 0, 1, 0, 1], np.float32)
MULTIPLICITY = np.array([1, 2, 2, 1, 2, 1])
#: Voxels in one thread's task. Chosen by hand.
_BLOCK = 10_000
#: The least signal, as a share of the voxel's largest, which keeps the log finite. Chosen by hand.
_SIGNAL_FLOOR = 1e-3
#: Where λ₁ − λ₂ is a smaller share of the tensor than this, rounding spoils the quick way to v₁.
_LEAST_GAP = 0.01


@dataclass(frozen=True, eq=False)
class Tensor:
    """Diffusion tensors, with the unweighted signal ``s0`` (...) of each.

    ``diffusivity`` (..., 6) is in mm²/s and world RAS+, as xx, xy, xz, yy, yz, zz. The scalar maps
    treat negative eigenvalues as zero, so FA lies between 0 and 1.
    """

    diffusivity: np.ndarray
    s0: np.ndarray

    def __repr__(self) -> str:
        return f"<Tensor: {'×'.join(map(str, self.s0.shape))} voxels, with fa, md, ad, rd and v1>"

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """The eigenvalues (..., 3) in mm²/s, largest first, negative ones included.

        They are found as the roots of the characteristic cubic.
        """
        fitted = np.asarray(self.diffusivity.any(axis=-1))
        xx, xy, xz, yy, yz, zz = self.diffusivity[fitted].T.astype(float)
        mean = (xx + yy + zz) / 3
        xx, yy, zz = xx - mean, yy - mean, zz - mean
        size = np.sqrt((xx**2 + yy**2 + zz**2) / 6 + (xy**2 + xz**2 + yz**2) / 3)
        determinant = xx * yy * zz + 2 * xy * xz * yz - xx * yz**2 - yy * xz**2 - zz * xy**2
        angle = np.arccos(np.clip(determinant / (2 * size**3 + 1e-300), -1, 1))
        values = mean + 2 * size * np.cos((angle - 2 * np.pi * np.arange(3)[:, None]) / 3)
        return unmask(values.T.astype(self.diffusivity.dtype), fitted)

    @cached_property
    def v1(self) -> np.ndarray:
        """The unit principal eigenvector (..., 3) in world RAS+, of either sign, or zero."""
        fitted = np.asarray(self.diffusivity.any(axis=-1))
        pairs = zip(
            *map(_in_blocks, (self.diffusivity[fitted], self.eigenvalues[fitted])), strict=True
        )
        return unmask(np.concatenate(thread_map(lambda pair: _principal(*pair), pairs)), fitted)

    @property
    def md(self) -> np.ndarray:
        """Mean diffusivity (...) in mm²/s: (λ₁ + λ₂ + λ₃) / 3."""
        first, second, third = self._positive
        return (first + second + third) / 3

    @property
    def ad(self) -> np.ndarray:
        """Axial diffusivity (...) in mm²/s: λ₁."""
        return self._positive[0].copy()

    @property
    def rd(self) -> np.ndarray:
        """Radial diffusivity (...) in mm²/s: (λ₂ + λ₃) / 2."""
        return (self._positive[1] + self._positive[2]) / 2

    @cached_property
    def fa(self) -> np.ndarray:
        """Fractional anisotropy (...): √(3/2 · Σ(λᵢ − MD)² / Σλᵢ²)."""
        power = np.maximum(np.mean(self._positive**2, axis=0), 1e-30)
        return np.sqrt(1.5 * self._positive.var(axis=0) / power).clip(max=1)

    @cached_property
    def _positive(self) -> np.ndarray:
        """The eigenvalues (3, ...) in mm²/s, largest first, with zero for negative ones."""
        return np.maximum(np.moveaxis(self.eigenvalues, -1, 0), 0, order="C")

    def predict(self, gradients: Gradients) -> np.ndarray:
        """The signal (..., N) that the tensors predict for a gradient table."""
        weighting = (gradients.bvals[:, None] * gradients.dyads).astype(np.float32)
        return self.s0[..., None] * np.exp(np.minimum(-self.diffusivity @ weighting.T, 20))


def tensor_volumes(gradients: Gradients) -> np.ndarray:
    """A mask (N,) of the volumes to which a tensor is fitted.

    They are those up to b=1500 s/mm² if these determine a tensor, or else all.
    """
    low = gradients.bvals <= GAUSSIAN_LIMIT
    return low if gradients[low].determines_tensor else np.ones_like(low)


def design_matrix(gradients: Gradients) -> np.ndarray:
    """The tensor model's design matrix A (N, 7), with log S = A · (D, log S0).

    D is xx, xy, xz, yy, yz, zz in world RAS+, and in µm²/ms, which keeps A well scaled.
    """
    weighting = -1e-3 * gradients.bvals[:, None] * gradients.dyads
    return np.column_stack([weighting, np.ones(len(gradients))])


def fit_tensor(scan: Scan, mask: np.ndarray, reweightings: int = 2) -> Tensor:
    """Fit a diffusion tensor to each voxel of a mask (X, Y, Z). The tensors are zero outside it.

    log S is fitted by least squares, and then refitted ``reweightings`` times with the squared
    prediction as weights (Veraart 2013). With 0 this is the ordinary least-squares fit.
    """
    if not scan.gradients.determines_tensor:
        raise ValueError("a tensor needs at least 6 well spread directions")
    used = tensor_volumes(scan.gradients)
    design = design_matrix(scan.gradients[used])
    mask = np.asarray(mask, bool)
    signal = scan.data[mask]
    lit = signal.max(axis=-1) > 0
    mask = unmask(lit, mask)
    signal = signal[:, used][lit]
    fits = thread_map(lambda block: _fit_block(block, design, reweightings), _in_blocks(signal))
    fit = np.concatenate(fits, dtype=np.float32)
    return Tensor(unmask(fit[:, :6] / 1000, mask), unmask(np.exp(fit[:, 6]), mask))


def _principal(diffusivity: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    """The unit principal eigenvectors (V, 3) of tensors (V, 6) with eigenvalues (V, 3).

    Each column of (D − λ₂)(D − λ₃) lies along v₁, and the longest is taken.
    """
    matrices, values = diffusivity[:, MATRIX_INDEX].astype(float), eigenvalues.astype(float)
    second, third = (matrices - values[:, n, None, None] * np.eye(3) for n in (1, 2))
    columns = second @ third
    longest = np.einsum("vii->vi", columns).argmax(axis=1)
    vectors = normalised(columns[np.arange(len(columns)), longest])
    tied = values[:, 0] - values[:, 1] <= _LEAST_GAP * np.linalg.norm(values, axis=1)
    vectors[tied] = np.linalg.eigh(matrices[tied])[1][..., 2]
    return vectors.astype(diffusivity.dtype)


def _in_blocks(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, len(rows) // _BLOCK + 1)


def _fit_block(signal: np.ndarray, design: np.ndarray, reweightings: int) -> np.ndarray:
    floor = np.maximum(_SIGNAL_FLOOR * signal.max(axis=1, keepdims=True), 1e-30)
    log_signal = np.log(np.maximum(signal, floor), dtype=float)
    fit = log_signal @ np.linalg.pinv(design).T
    products = (design[:, :, None] * design[:, None, :]).reshape(len(design), 49)
    for _ in range(reweightings):
        predicted = fit @ design.T
        weights = np.exp(2 * (predicted - predicted.max(axis=1, keepdims=True))).clip(1e-6)
        normal = (weights @ products).reshape(-1, 7, 7)
        fit = np.linalg.solve(normal, ((weights * log_signal) @ design)[..., None])[..., 0]
    return fit
