"""A linear model at each node or voxel, with its error rate held by permutation.

The residuals of the model without a term are exchanged between people, and their signs flipped
(Freedman and Lane 1983; Winkler 2015). A person's visits stay together.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..numerics.threads import thread_map
from .mixed import People, check_fittable, variance_ratio

#: The most values of permuted designs that are held at once.
_BATCH = 8_000_000


@dataclass(frozen=True, eq=False)
class NodeTests:
    """The results of permutation tests of a linear model, at each tract node or voxel.

    The coefficients' ``estimates``, their ``t`` and their ``p`` are each (terms, nodes). ``p`` is
    corrected for the family-wise error over the nodes.
    """

    estimates: np.ndarray
    t: np.ndarray
    p: np.ndarray


def node_tests(
    design: np.ndarray,
    values: np.ndarray,
    people: People,
    sites: np.ndarray,
    terms: Sequence[int],
    permutations: int,
    rng: np.random.Generator,
    enhance: Callable[[np.ndarray], np.ndarray] | None = None,
) -> NodeTests:
    """Test the columns ``terms`` of a design (N, K) on values (N, nodes), by permutation.

    Raises `NotFitted` if the values cannot determine the model.

    People are exchanged only with those of the same ``sites`` (N,) and number of visits. The
    largest |t| over the nodes gives ``p``, or the largest of the scores (nodes,) that ``enhance``
    makes of t (nodes,).
    """
    check_fittable(design, values)
    ratio = variance_ratio(design, values, people)
    design, values = people.whitened(design, ratio), people.whitened(values, ratio)
    basis, triangle = np.linalg.qr(design)
    # A term's estimate is the projection on its row here, which the other terms do not reach.
    rows = np.linalg.inv(triangle)[list(terms)]
    units = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    freedom = len(design) - design.shape[1]
    projected = basis.T @ values
    residuals = values - basis @ projected
    scale = np.linalg.norm(residuals, axis=0)
    t = units @ projected / scale * np.sqrt(freedom)
    # (N, nodes) for each term: the residuals without it.
    nulls = [
        ((residuals + np.outer(basis @ unit, unit @ projected)) / scale).astype(np.float32)
        for unit in units
    ]
    totals = [np.sum(null**2, axis=0, dtype=float) for null in nulls]
    # The partial r² rises with |t|. Unlike a large t, it keeps its ties through rounding.
    observed = np.array([*map(enhance, t)]) if enhance else t**2 / (t**2 + freedom)
    blocks = _blocks(people, sites)
    basis = basis.astype(np.float32)

    def largest(shuffle: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The largest partial r², or enhanced t, over the nodes, as (terms, permutations).

        ``shuffle`` holds a batch of row orders and sign flips, each (permutations, N).
        """
        order, signs = shuffle
        shuffled = (basis.T[:, order] * signs).reshape(-1, len(basis))
        maxima = []
        for unit, null, total in zip(units, nulls, totals, strict=True):
            fitted = (shuffled @ null).reshape(basis.shape[1], len(order), -1)
            left = (total - np.sum(fitted**2, axis=0)).clip(1e-12)
            effect = np.tensordot(unit, fitted, 1)
            if enhance:
                maxima.append([enhance(own).max() for own in effect * np.sqrt(freedom / left)])
            else:
                maxima.append(np.max(effect**2 / (effect**2 + left), axis=1))
        return np.array(maxima)

    held = basis.size + (basis.shape[1] * values.shape[1] if enhance else 0)
    batches = np.array_split(
        range(permutations), min(permutations * held // _BATCH + 1, permutations)
    )
    shuffles = (_shuffles(blocks, len(basis), len(batch), rng) for batch in batches)
    maxima = np.hstack(thread_map(largest, shuffles) if enhance else [*map(largest, shuffles)])
    below = [
        np.searchsorted(np.sort(null), own * (1 - 1e-5))
        for null, own in zip(maxima, observed, strict=True)
    ]
    return NodeTests(
        rows @ projected, t, (permutations - np.array(below) + 1) / (permutations + 1)
    )


def _blocks(people: People, sites: np.ndarray) -> list[np.ndarray]:
    """A permutation test's exchangeability blocks, each as row indices (people, visits).

    People share a block if their visits have the same sequence of ``sites`` (N,).
    """
    kinds: dict[tuple, list[np.ndarray]] = {}
    for rows in np.split(np.argsort(people.codes, kind="stable"), np.cumsum(people.counts)[:-1]):
        kinds.setdefault(tuple(sites[rows]), []).append(rows)
    return [np.array(members) for members in kinds.values()]


def _shuffles(
    blocks: Sequence[np.ndarray], rows: int, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    order, signs = np.empty((count, rows), int), np.empty((count, rows), np.float32)
    for block in blocks:
        order[:, block] = block[rng.random((count, len(block))).argsort(axis=1)]
        signs[:, block] = rng.choice([-1, 1], (count, len(block), 1))
    return order, signs
