"""Values that lie far from their peers'."""

import numpy as np
import pandas as pd
from scipy import stats

#: Among fewer people, nothing is flagged. Chosen by hand.
MIN_PEERS = 5
#: The share of normally distributed values that is flagged by chance. Chosen by hand.
FALSE_POSITIVE_RATE = 0.001


def outlier_scores(values: pd.DataFrame, people: np.ndarray) -> pd.DataFrame:
    """The robust z-scores of the outliers in each column of values (N, M), and NaN elsewhere.

    The median and its absolute deviation are taken over ``people`` (N,), each with the median of
    their rows. That deviation is uncertain when people are few, so the limit on |z| is Student's t
    with half as many degrees of freedom as there are people: 8.6 for 8, 4.6 for 20, and 3.3 for
    very many.
    """
    peers = values.groupby(people).median()
    centre = peers.median()
    count = peers.count()
    deviation = (peers - centre).abs()
    spread = deviation.median() / stats.norm.ppf(0.75)
    # If most people share one value, only the mean deviation is above zero.
    spread = spread.where(spread > 0, deviation.mean() * np.sqrt(np.pi / 2))
    scores = (values - centre) / spread.where((spread > 0) & (count >= MIN_PEERS))
    return scores.where(
        scores.abs() > stats.t.isf(FALSE_POSITIVE_RATE / 2, count.clip(lower=1) / 2)
    )
