"""Smooth fields as sums of separable cosines, without ever forming the whole basis."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Cosines:
    """A basis Φ of K products of DCT-II functions, along the three axes of a box of voxels.

    ``factors`` holds one (length, count) matrix for each axis. The first product is constant.
    ``spans`` are the box's sides in voxels.
    """

    factors: tuple[np.ndarray, ...]
    spans: np.ndarray

    @classmethod
    def on(cls, shape: tuple[int, ...], count: int, margin: float = 0.0) -> "Cosines":
        """A 3D DCT-II basis on a box of ``shape`` voxels, with ``count`` cosines on each axis.

        A shorter axis has one for each voxel. Cosines are flat at the box's faces. A ``margin``,
        as a share of each side, moves the faces away from the image.
        """
        spans = np.array(shape) * (1 + 2 * margin)
        factors = tuple(
            np.cos(np.pi * np.outer(np.arange(size) + 0.5 + margin * size, orders) / span)
            for size, span in zip(shape, spans, strict=True)
            for orders in [range(min(count, size))]
        )
        return cls(factors, spans)

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of cosines along each axis. Their product is the size of the basis."""
        return tuple(factor.shape[1] for factor in self.factors)

    @property
    def mean_squares(self) -> np.ndarray:
        """The mean square (K,) of each basis function over the box."""
        return 0.5 ** np.count_nonzero(self._orders, axis=1)

    @property
    def _orders(self) -> np.ndarray:
        return np.indices(self.counts).reshape(3, -1).T

    def squared_wavenumbers(self, voxel_size: np.ndarray) -> np.ndarray:
        """Each cosine's squared wavenumber (K,) in rad²/mm², for a voxel size (3,) in mm."""
        return np.sum((np.pi * self._orders / (self.spans * voxel_size)) ** 2, axis=1)

    def field(self, coefficients: np.ndarray) -> np.ndarray:
        """The smooth images (X, Y, Z, ...) that the basis gives for coefficients (K, ...)."""
        cube = coefficients.reshape(*self.counts, *coefficients.shape[1:])
        return np.einsum("xi,yj,zk,ijk...->xyz...", *self.factors, cube, optimize=True)

    def project(self, images: np.ndarray) -> np.ndarray:
        """The inner products Φᵀy (K, ...) of the basis with images y (X, Y, Z, ...)."""
        cube = np.einsum("xi,yj,zk,xyz...->ijk...", *self.factors, images, optimize=True)
        return cube.reshape(-1, *images.shape[3:])

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """The basis's Gram matrix ΦᵀWΦ (K, K), for an image of weights W (X, Y, Z)."""
        products = weights
        for factor in self.factors:
            products = np.tensordot(products, factor[:, :, None] * factor[:, None, :], (0, 0))
        size = int(np.prod(self.counts))
        return products.transpose(0, 2, 4, 1, 3, 5).reshape(size, size)

    def fit(self, image: np.ndarray, weights: np.ndarray, ridge: float = 1e-6) -> np.ndarray:
        """The cosine coefficients c (K,) that fit an image (X, Y, Z) by weighted least squares.

        They minimise the weighted mean squared error plus ridge·‖c‖².
        """
        gram = self.gram(weights)
        penalty = ridge * weights.sum() * np.eye(len(gram))
        return np.linalg.solve(gram + penalty, self.project(weights * image))
