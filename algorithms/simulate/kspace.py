"""Images from a cut k-space: ringing, echo-train blur, correlated noise and zero-filling."""

from dataclasses import dataclass

import numpy as np

from ..dwi.grids import Grid, along_axes


@dataclass(frozen=True)
class Readout:
    """How a 3D fast spin echo fills k-space. It reads along the grid's second axis.

    With k from −1 to 1 over what is acquired, the signal is weighted by exp(−``echo_decay``·|k|)
    along the two phase-encoded axes, as the echoes run from the centre outward. Signal and noise
    are then filtered by 1 − ``apodisation``·sin²(πk/2). The defaults are mild guesses.
    """

    echo_decay: float = 0.25
    apodisation: float = 0.15
    #: Pixels stored for each one acquired, along each axis.
    zero_filling: tuple[float, float, float] = (1.0, 1.0, 1.0)

    def stored_grid(self, acquired: Grid) -> Grid:
        """The grid of the zero-filled images, which has the acquired one's field of view."""
        return acquired.with_shape(np.multiply(acquired.shape, self.zero_filling).round())

    def image(self, fine: np.ndarray, acquired: Grid) -> np.ndarray:
        """The noise-free real image (X, Y, Z) of an object, through this readout's k-space.

        ``fine`` is the object, finely sampled over the field of view of the ``acquired`` grid. The
        image lies on the zero-filled grid.
        """
        decays = self.echo_decay, 0.0, self.echo_decay
        axes = zip(
            fine.shape, acquired.shape, self.stored_grid(acquired).shape, decays, strict=True
        )
        return along_axes(fine, [self._reconstruction(*axis) for axis in axes])

    def noise(self, acquired: Grid, rng: np.random.Generator) -> np.ndarray:
        """One real channel (X, Y, Z) of Gaussian noise of unit variance, on the zero-filled grid.

        It is white on the ``acquired`` grid, and then correlated by apodisation and zero-filling.
        """
        sides = zip(acquired.shape, self.stored_grid(acquired).shape, strict=True)
        matrices = [self._reconstruction(side, side, stored, 0.0) for side, stored in sides]
        matrices = [matrix / np.sqrt(np.sum(matrix**2) / len(matrix)) for matrix in matrices]
        return along_axes(rng.standard_normal(acquired.shape, np.float32), matrices)

    def _reconstruction(self, given: int, acquired: int, stored: int, decay: float) -> np.ndarray:
        """The (stored, given) matrix that images a line of ``given`` samples as ``stored`` pixels.

        It keeps ``acquired`` lines of k-space, apodises them, and weights them by exp(−decay·|k|),
        with k from −1 to 1.
        """
        cycles = np.arange(-(acquired // 2), acquired // 2 + 1)
        k = 2 * np.abs(cycles) / acquired
        weights = np.exp(-decay * k) * (1 - self.apodisation * np.sin(np.pi * k / 2) ** 2)
        # An even matrix has only one of its two outermost lines.
        weights[k == 1] /= 2
        there, back = (
            np.exp(2j * np.pi * np.outer((np.arange(size) + 0.5) / size, cycles))
            for size in (given, stored)
        )
        return ((back * weights) @ there.conj().T).real / given
