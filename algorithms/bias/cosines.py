"""Smooth fields as sums of separable cosines, without ever forming the whole basis."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Cosines:
    """The products of DCT-II functions along the three axes of a box of voxels.

    ``factors`` holds one (length, count) matrix for each axis. The first product is constant.
    """

    factors: tuple[np.ndarray, ...]

    @classmethod
    def on(cls, shape: tuple[int, ...], count: int) -> "Cosines":
        """``count`` cosines along each axis, or as many as a short axis has voxels."""
        return cls(
            tuple(
                np.cos(np.pi * np.outer((np.arange(size) + 0.5) / size, range(min(count, size))))
                for size in shape
            )
        )

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(factor.shape[1] for factor in self.factors)

    def field(self, coefficients: np.ndarray) -> np.ndarray:
        """Images (X, Y, Z, ...) from coefficients (K, ...)."""
        cube = coefficients.reshape(*self.counts, *coefficients.shape[1:])
        return np.einsum("xi,yj,zk,ijk...->xyz...", *self.factors, cube, optimize=True)

    def project(self, images: np.ndarray) -> np.ndarray:
        """Φᵀy, (K, ...), for images y (X, Y, Z, ...)."""
        cube = np.einsum("xi,yj,zk,xyz...->ijk...", *self.factors, images, optimize=True)
        return cube.reshape(-1, *images.shape[3:])

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """ΦᵀWΦ, (K, K), for an image of weights (X, Y, Z)."""
        products = weights
        for factor in self.factors:
            products = np.tensordot(products, factor[:, :, None] * factor[:, None, :], (0, 0))
        size = int(np.prod(self.counts))
        return products.transpose(0, 2, 4, 1, 3, 5).reshape(size, size)

    def fit(self, image: np.ndarray, weights: np.ndarray, ridge: float = 1e-6) -> np.ndarray:
        """Coefficients (K,) that minimise the weighted mean squared error plus ridge·‖c‖²."""
        gram = self.gram(weights)
        penalty = ridge * weights.sum() * np.eye(len(gram))
        return np.linalg.solve(gram + penalty, self.project(weights * image))
