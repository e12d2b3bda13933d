"""An atlas from the evidence of a few heads, shrunk toward the population template."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from ..dwi.grids import unmask
from ..errors import ProcessingError
from ..registration.atlas import Atlas
from .cohort import AtlasStatistics
from .population import Population
from .watson import concentration_for

# These values were chosen by hand.
#: The template counts as this many heads.
TEMPLATE_HEADS = 4.0
#: The atlas is zero where the probability of brain is below this.
_MIN_BRAIN_PROBABILITY = 0.02
#: Bounds on α + β.
_BETA_SIZE_RANGE = (2, 100)


def fit_atlas(heads: Iterable[AtlasStatistics], population: Population) -> Atlas:
    """Fit an atlas's tissue probabilities, Beta and Watson parameters to the heads' statistics.

    The fit is shrunk toward the ``population`` template, which counts as four heads. ``heads`` is
    iterated only once.
    """
    near = ndimage.binary_dilation(
        population.tissues.sum(axis=-1) > _MIN_BRAIN_PROBABILITY, iterations=2
    )
    total = None
    scatters = []
    for head in heads:
        total = head if total is None else total + head
        scatters.append(head.scatter[near].astype(np.float16))
    if total is None:
        raise ProcessingError("No scan could be used, so there is no atlas.")

    tissues = total.tissues + TEMPLATE_HEADS * population.tissues
    tissues /= total.seen[..., None] + TEMPLATE_HEADS
    alpha, beta = np.stack([_beta(total, population, tissue) for tissue in range(3)], axis=-1)
    fa = np.sum(tissues * alpha / (alpha + beta), axis=-1) / tissues.sum(axis=-1).clip(1e-6)
    direction, concentration = _watson(scatters, population, fa, near)
    support = near & (tissues.sum(axis=-1) > _MIN_BRAIN_PROBABILITY)
    tissues, alpha, beta, direction, concentration = (
        unmask(image[support].astype(np.float32), support)
        for image in (tissues, alpha, beta, direction, concentration)
    )
    return Atlas(population.grid, tissues, alpha, beta, direction, concentration)


def _beta(total: AtlasStatistics, population: Population, tissue: int) -> np.ndarray:
    """The Beta parameters α and β (2, X, Y, Z) of one tissue's FA, by the method of moments.

    ``total`` is summed over the cohort's heads, and ``tissue`` is 0 for white matter, 1 for grey
    matter and 2 for fluid. The template's FA is only a guess, so a line first maps it onto the
    cohort's. The scatter about that line is the variance that the template brings.
    """
    count, first, second = (m[..., tissue] for m in (total.tissues, total.fa, total.fa_squared))
    design = np.stack([np.ones(count.size), population.fa.ravel()], axis=1)
    line = np.linalg.lstsq(design.T * count.ravel() @ design, design.T @ first.ravel())[0]
    expected = (line[0] + line[1] * population.fa).clip(0.03, 0.9)

    def squares_about(centre: np.ndarray) -> np.ndarray:
        return second - 2 * centre * first + count * centre**2

    spread = expected * (1 - expected)
    variance = spread * squares_about(expected).sum() / np.sum(count * spread)
    heads = count + TEMPLATE_HEADS
    mean = (first + TEMPLATE_HEADS * expected) / heads
    squares = squares_about(mean) + TEMPLATE_HEADS * (variance + (mean - expected) ** 2)
    # A new head also differs by the error of the mean.
    variance = squares / heads * (1 + 1 / heads)
    size = (mean * (1 - mean) / variance.clip(1e-6) - 1).clip(*_BETA_SIZE_RANGE)
    return np.stack([mean * size, (1 - mean) * size])


def _watson(
    scatters: list[np.ndarray], population: Population, fa: np.ndarray, near: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Watson mean direction (X, Y, Z, 3), and its concentration (X, Y, Z) per unit of FA.

    ``scatters`` holds each head's FA·v·vᵀ (V, 3, 3) within the mask ``near``, for principal
    directions v in the template's RAS+. ``fa`` (X, Y, Z) is the atlas's mean FA. A few heads
    always agree with their own mean, so the concentration comes from how well each head agrees
    with the mean of the others.
    """
    pooled = TEMPLATE_HEADS * (fa[..., None, None] * population.scatter)[near]
    for scatter in scatters:
        pooled = pooled + scatter
    agreement, weight = np.zeros((2, len(pooled)))
    for scatter in scatters:
        others = _principal(pooled - scatter)
        agreement += np.einsum("vi,vij,vj->v", others, scatter, others)
        weight += np.trace(scatter, axis1=1, axis2=2, dtype=float)
    # Pool over neighbours, and shrink by a prior of half a head with uniform directions.
    agreement, weight = (
        ndimage.gaussian_filter(unmask(m, near), 0.6) for m in (agreement, weight)
    )
    squared_cosine = (agreement + 0.5 * fa / 3) / (weight + 0.5 * fa).clip(1e-6)
    return unmask(_principal(pooled), near), concentration_for(squared_cosine) / fa.clip(0.03)


def _principal(scatter: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(scatter)[1][..., 2]
