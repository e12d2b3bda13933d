"""Smooth fields as polynomials, evaluated and fitted one axis at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander


@dataclass(frozen=True, eq=False)
class Polynomials:
    """The K products of Legendre polynomials up to a total degree, on a box of points.

    ``coordinates`` holds each axis's positions, from −1 to 1 over the region of interest, where
    every product has unit RMS. Products come by rising degree: 1, x, y, z, x², xy and so on.
    """

    coordinates: tuple[np.ndarray, ...]
    degree: int

    @cached_property
    def powers(self) -> np.ndarray:
        """The degree (K, 3) of each product of polynomials along each axis."""
        powers = np.argwhere(np.indices((self.degree + 1,) * 3).sum(axis=0) <= self.degree)[::-1]
        return powers[np.argsort(powers.sum(axis=1), kind="stable")]

    @cached_property
    def _factors(self) -> list[np.ndarray]:
        factors = []
        for positions in self.coordinates:
            # Curved terms are held constant beyond the region, where they would explode.
            values = legvander(positions.clip(-1, 1), self.degree)
            values[:, 1:2] = positions[:, None]
            factors.append((values * np.sqrt(2 * np.arange(self.degree + 1) + 1)).astype("f4"))
        return factors

    def field(self, coefficients: np.ndarray) -> np.ndarray:
        """The smooth field (X, Y, Z): the sum of the polynomials times coefficients (K,)."""
        image = np.zeros((self.degree + 1,) * 3, np.float32)
        image[*self.powers.T] = coefficients
        return _contract(image, [factor.T for factor in self._factors])

    def project(self, image: np.ndarray) -> np.ndarray:
        """The inner products Φᵀy (K,) of the polynomials Φ with an image y (X, Y, Z)."""
        return _contract(image, self._factors)[*self.powers.T].astype(float)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """The Gram matrix ΦᵀWΦ (K, K) of the polynomials Φ, under weights W (X, Y, Z)."""
        pairs = [(f[:, :, None] * f[:, None, :]).reshape(len(f), -1) for f in self._factors]
        index = self.powers.T[:, :, None] * (self.degree + 1) + self.powers.T[:, None, :]
        return _contract(weights, pairs)[*index].astype(float)

    def bias_field(self, image: np.ndarray, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The polynomial bias field g (X, Y, Z) that minimises Σ weights·(image − g·model)².

        All three arguments are (X, Y, Z). A slight ridge penalty keeps the fit stable.
        """
        weighted = weights * model
        gram = self.gram(weighted * model)
        gram += (1e-4 * gram[0, 0] + 1e-12) * np.diag(np.minimum(np.arange(len(gram)), 1) + 1e-3)
        return self.field(np.linalg.solve(gram, self.project(weighted * image)))


def _contract(image: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Multiply each axis of an image (X, Y, Z) by its own matrix.

    Matrices (X, A), (Y, B) and (Z, C) give a result (A, B, C).
    """
    for matrix in matrices:
        image = (image.reshape(len(image), -1).T @ matrix).reshape(*image.shape[1:], -1)
    return image
