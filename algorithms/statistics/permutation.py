"""A linear model at each node of a profile, with its error rate held by permutation.

The residuals of the model without a term are exchanged between people, and their signs flipped
(Freedman and Lane 1983; Winkler 2015). A person's visits stay together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .mixed import People, check_fittable, variance_ratio

#: The most values of permuted designs that are held at once.
_BATCH = 8_000_000


@dataclass(frozen=True, eq=False)
class NodeTests:
    """``estimates``, ``t`` and the family-wise ``p`` over the nodes, each (terms, nodes)."""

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
) -> NodeTests:
    """Test some columns of a design (N, K) on values (N, nodes). Raises `NotFitted`.

    People are exchanged only with those of the same ``sites`` (N,) and number of visits.
    """
    check_fittable(design, values)
    ratio = variance_ratio(design, values, people)
    design, values = people.whitened(design, ratio), people.whitened(values, ratio)
    basis, triangle = np.linalg.qr(design)
    # A term's estimate is the projection on its row here, which the other terms do not reach.
    rows = np.linalg.inv(triangle)[list(terms)]
    units, freedom = (
        rows / np.linalg.norm(rows, axis=1, keepdims=True),
        len(design) - design.shape[1],
    )
    projected = basis.T @ values
    residuals = values - basis @ projected
    scale = np.linalg.norm(residuals, axis=0)
    t = units @ projected / scale * np.sqrt(freedom)
    # (terms, N, nodes): the residuals without each term.
    nulls = (residuals + (units @ basis.T)[..., None] * (units @ projected)[:, None]) / scale
    totals, nulls = np.sum(nulls**2, axis=1), nulls.astype(np.float32)
    # The partial r² rises with |t|. Unlike a large t, it keeps its ties through rounding.
    observed = t**2 / (t**2 + freedom)
    exceeded, blocks, basis = np.zeros(t.shape), _blocks(people, sites), basis.astype(np.float32)
    for count in map(
        len, np.array_split(range(permutations), permutations * basis.size // _BATCH + 1)
    ):
        order, signs = _shuffles(blocks, len(basis), count, rng)
        shuffled = (basis.T[:, order] * signs).reshape(-1, len(basis))
        for index, null in enumerate(nulls):
            fitted = (shuffled @ null).reshape(basis.shape[1], count, -1)
            left = (totals[index] - np.sum(fitted**2, axis=0)).clip(1e-12)
            explained = np.tensordot(units[index], fitted, 1) ** 2
            largest = np.max(explained / (explained + left), axis=1)
            exceeded[index] += np.sum(largest[:, None] >= observed[index] * (1 - 1e-5), axis=0)
    return NodeTests(rows @ projected, t, (exceeded + 1) / (permutations + 1))


def _blocks(people: People, sites: np.ndarray) -> list[np.ndarray]:
    """For each kind of person, their rows (people, visits)."""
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
