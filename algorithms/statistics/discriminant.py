"""How well Fisher's discriminant tells two groups apart, on people that it was not fitted to."""

from dataclasses import dataclass

import numpy as np

from .agreement import resampled_counts

#: The smallest group that gets a discriminant. Chosen by hand.
MIN_PER_GROUP = 3
#: Added to the variances of standardised features, so that a tiny resample has an inverse. Chosen
#: by hand.
_RIDGE = 1e-6
#: Resamples computed at once. It bounds memory, and changes no result.
_BLOCK = 100
#: A conventional number for a 95% percentile interval.
_RESAMPLES = 2000


@dataclass(frozen=True, eq=False)
class Bootstrapped:
    """An estimate, and its values in bootstrap resamples. Resamples of one seed are paired."""

    estimate: float
    resamples: np.ndarray

    def __sub__(self, other: "Bootstrapped") -> "Bootstrapped":
        return Bootstrapped(self.estimate - other.estimate, self.resamples - other.resamples)

    @property
    def interval(self) -> np.ndarray:
        """The ends (2,) of the 95% percentile interval."""
        return np.percentile(self.resamples, [2.5, 97.5])

    @property
    def p(self) -> float:
        """The two-sided bootstrap p-value, for a true value of zero."""
        tail = min(np.sum(self.resamples <= 0), np.sum(self.resamples >= 0))
        return float(min(2 * (tail + 1) / (len(self.resamples) + 1), 1))


def held_out_auc(
    features: np.ndarray, in_group_b: np.ndarray, seed: int = 0, resamples: int = _RESAMPLES
) -> Bootstrapped:
    """The leave-one-subject-out AUC of Fisher's linear discriminant, with its bootstrap.

    ``features`` is (people, F), and ``in_group_b`` (people,) marks one of the two groups. Each
    resample draws people within their groups and repeats the whole cross-validation, in which all
    copies of a person are left out together.
    """
    rng = np.random.default_rng(seed)
    counts = np.empty((resamples, len(in_group_b)))
    for group in (in_group_b, ~in_group_b):
        counts[:, group] = resampled_counts(group.sum(), resamples, rng)
    # A group of one person's copies leaves nobody to fit it to.
    drawn = counts > 0
    counts = counts[
        np.minimum(drawn[:, in_group_b].sum(axis=1), drawn[:, ~in_group_b].sum(axis=1)) > 1
    ]
    counts = np.vstack([np.ones(len(in_group_b)), counts])
    blocks = np.array_split(counts, len(counts) // _BLOCK + 1)
    areas = [
        weighted_auc(held_out_scores(features, in_group_b, block), in_group_b, block)
        for block in blocks
    ]
    return Bootstrapped(float(areas[0][0]), np.concatenate(areas)[1:])


def held_out_scores(
    features: np.ndarray, in_group_b: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Each person's linear discriminant score (R, people), from a fit that leaves them out.

    ``features`` x is (people, F), and ``counts`` (R, people) says how often each of R resamples
    drew each person. The score is the log likelihood ratio for group b, (μb − μa)ᵀ Σ⁻¹ (x − (μa +
    μb)/2), with the groups' means μ and pooled covariance Σ.
    """
    spread = features.std(axis=0)
    x = (features - features.mean(axis=0)) / np.where(spread > 0, spread, 1)
    products = counts[..., None, None] * x[:, :, None] * x[:, None, :]
    scatter = products.sum(axis=1, keepdims=True) - products
    means = []
    for group in (~in_group_b, in_group_b):
        own = counts * group
        size = (own.sum(axis=1, keepdims=True) - own)[..., None]
        means.append(((own @ x)[:, None] - own[..., None] * x) / size)
        scatter -= (size * means[-1])[..., :, None] * means[-1][..., None, :]
    others = counts.sum(axis=1, keepdims=True) - counts
    covariance = scatter / others[..., None, None] + _RIDGE * np.eye(x.shape[1])
    direction = np.linalg.solve(covariance, (means[1] - means[0])[..., None])[..., 0]
    return np.sum(direction * (x - (means[0] + means[1]) / 2), axis=-1)


def weighted_auc(scores: np.ndarray, in_group_b: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each resample's AUC (R,): the share of pairs in which group b scores higher.

    Ties count half.

    ``scores`` and ``counts``, which say how often each person was drawn, are (R, people).
    """

    def share(ties_first: np.ndarray) -> np.ndarray:
        order = np.lexsort((np.broadcast_to(~ties_first, scores.shape), scores))
        weights = np.take_along_axis(counts, order, axis=1)
        later = in_group_b[order]
        below = np.cumsum(weights * ~later, axis=1)
        return np.sum(weights * later * below, axis=1) / (in_group_b.sum() * (~in_group_b).sum())

    return (share(in_group_b) + share(~in_group_b)) / 2
