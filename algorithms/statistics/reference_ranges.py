"""Reference ranges: what is usual among controls, and how far one more person lies from it."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

#: A scatter needs this many degrees of freedom. Chosen by hand.
LEAST_FREEDOM = 4


@dataclass(frozen=True, eq=False)
class ReferenceRange:
    """A normative range of one measure, as a linear model that is fitted to controls.

    ``effects`` (K,) are its coefficients, and ``scatter`` is the residual SD, with ``freedom``
    degrees of freedom. ``inverse`` (K, K) is the pseudo-inverse of XᵀX for the design X, by which
    the fit's own error widens the range.
    """

    effects: np.ndarray
    inverse: np.ndarray
    scatter: float
    freedom: int

    @classmethod
    def fit(cls, design: np.ndarray, values: np.ndarray) -> "ReferenceRange | None":
        """Fit a normative range by least squares, to controls' design (N, K) and values (N,).

        It is None if too few have a value, or if the values do not vary.
        """
        design, values = design[known := np.isfinite(values)], values[known]
        if (
            not len(values)
            or (freedom := len(values) - np.linalg.matrix_rank(design)) < LEAST_FREEDOM
        ):
            return None
        pseudo = np.linalg.pinv(design)
        effects = pseudo @ values
        scatter = float(np.linalg.norm(values - design @ effects) / np.sqrt(freedom))
        return cls(effects, pseudo @ pseudo.T, scatter, int(freedom)) if np.ptp(values) else None

    def scores(
        self, design: np.ndarray, values: np.ndarray, own: np.ndarray, own_values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The expected values (N,) and z-scores (N,) of ``values``, against the controls' model.

        ``design`` (N, K) holds their design rows. If a row's person is a control, ``own`` (N, K)
        and ``own_values`` (N,) hold the row and value that they gave to the fit, and otherwise
        NaN. That is taken out of the fit, so that nobody is judged against themselves.
        """
        fitted = np.isfinite(own_values)
        own = np.where(fitted[:, None], own, 0)
        residuals = np.where(fitted, own_values, 0) - own @ self.effects
        shared, leverage, error = (
            np.einsum("nk,kl,nl->n", one, self.inverse, other)
            for one, other in ((design, own), (own, own), (design, design))
        )
        # Nobody is judged at a site without another control.
        spanned = design @ self.inverse @ np.linalg.pinv(self.inverse, 1e-12, hermitian=True)
        known = np.isclose(spanned, design, atol=1e-3).all(axis=1)
        rest = np.where(known & (leverage < 1 - 1e-8), 1 - leverage, np.nan)
        expected = design @ self.effects - shared * residuals / rest
        freedom = self.freedom - fitted
        variance = (self.scatter**2 * self.freedom - residuals**2 / rest).clip(1e-300) / freedom
        t = (values - expected) / np.sqrt(variance * (1 + error + shared**2 / rest))
        # Student's t allows for the few controls, and z has the same tail.
        tail = stats.t.sf(np.abs(t), freedom).clip(1e-300)
        return expected, np.sign(t) * stats.norm.isf(tail)
