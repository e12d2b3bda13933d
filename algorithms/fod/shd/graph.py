"""The graph on a HEALPix sphere, and its fold onto one hemisphere (section 3.2)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from .healpix_grid import pixel_centres

#: The σ of the edge weights, in pixel widths. Wide weights make the filters nearly isotropic.
#: Chosen by hand.
_WIDTH = 1.5


@dataclass(frozen=True)
class Sphere:
    """The graph of a HEALPix sphere's 12·nside² pixels, in nested order.

    Unless it is ``full``, it keeps one of each two opposite pixels.
    """

    nside: int
    full: bool = False

    @cached_property
    def vertices(self) -> np.ndarray:
        """The graph's vertices: unit vectors (V, 3) to the centres of its HEALPix pixels."""
        return self._pixels[self._kept]

    @cached_property
    def laplacian(self) -> np.ndarray:
        """The graph Laplacian (V, V), scaled to eigenvalues within ±1.

        On a hemisphere, each pixel's column is summed with its antipode's (Elaldi 2024, Eq. 3).
        """
        area = 4 * np.pi / len(self._pixels)
        weights = np.exp(2 * (self._pixels @ self._pixels.T - 1) / (_WIDTH**2 * area))
        degrees = weights.sum(axis=1)
        scaled = 2 * (np.diag(degrees) - weights) / degrees.max() - np.eye(len(weights))
        return scaled[self._kept] @ self._unfolding

    def chebyshev(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The Laplacian's eigenvectors U (V, V), and its Chebyshev polynomials t (V, count).

        The polynomial Tᵏ(L) is U·diag(t[:, k])·Uᵀ.
        """
        values, vectors = np.linalg.eigh(self.laplacian)
        return vectors, chebvander(values, count - 1)

    @property
    def coarser(self) -> "Sphere":
        """The sphere of half the nside, with a quarter of the vertices."""
        return Sphere(self.nside // 2, self.full)

    @cached_property
    def pooling(self) -> np.ndarray:
        """The matrix (V/4, V) that averages the four children of each coarser vertex."""
        means = np.kron(np.eye(len(self._pixels) // 4), np.full(4, 0.25))
        return means[self.coarser._kept] @ self._unfolding

    @cached_property
    def _pixels(self) -> np.ndarray:
        return pixel_centres(self.nside)

    @cached_property
    def _kept(self) -> np.ndarray:
        # On the equator y decides, and then x (appendix A.1).
        return self.full | (self._pixels @ [1e-6, 1e-3, 1] > 0)

    @cached_property
    def _unfolding(self) -> np.ndarray:
        """The matrix (pixels, V) that gives each pixel of the full sphere its vertex's value."""
        cosines = self._pixels @ self.vertices.T
        return ((cosines if self.full else np.abs(cosines)) > 1 - 1e-9).astype(float)
