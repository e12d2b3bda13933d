"""The Watson distribution of an axis v, with density ∝ exp(κ·(μ·v)²), for κ ≥ 0."""

import numpy as np
from scipy.special import hyp1f1

#: The largest κ, at which axes lie about 7° from their mean. Chosen by hand.
MAX_CONCENTRATION = 60.0


def mean_squared_cosine(concentration: np.ndarray) -> np.ndarray:
    """The mean squared cosine between a Watson distribution's axes and its mean axis.

    It rises from 1/3 toward 1 with the ``concentration`` κ, and has the same shape.
    """
    return hyp1f1(1.5, 2.5, concentration) / hyp1f1(0.5, 1.5, concentration) / 3


def concentration_for(squared_cosine: np.ndarray) -> np.ndarray:
    """The maximum-likelihood Watson concentration κ, elementwise, from 0 to at most 60.

    ``squared_cosine`` is the mean squared cosine between the observed axes and their mean axis.
    """
    table = np.linspace(0, MAX_CONCENTRATION, 600)
    return np.interp(squared_cosine, mean_squared_cosine(table), table)
