"""Small random knots of bundles, which cross far more often than those of a brain do."""

import numpy as np
from scipy.special import expit

from ..dwi.grids import Grid
from ..dwi.spheres import normalised
from .brain import POPULATIONS, Compartments
from .fields import smooth_fields


def random_crossings(side: int, rng: np.random.Generator) -> Compartments:
    """A random cube of up to three crossing fibre bundles amid grey matter and fluid.

    ``side`` is in voxels, and white matter's b0 signal is about 1. The ranges that are drawn from
    were chosen by hand.
    """
    grid = Grid.centred((side,) * 3, 1.0)
    # Each bundle, and the fluid, fills a region with a smooth border, or else the whole cube.
    regions = smooth_fields(grid, POPULATIONS + 1, rng.uniform(2.5, 6), rng)
    regions += rng.normal(0.3, 1, POPULATIONS + 1) - regions.mean(axis=(0, 1, 2))
    extent = expit(regions / rng.uniform(0.02, 0.12))
    present = np.arange(POPULATIONS) <= rng.choice(POPULATIONS, p=[0.15, 0.55, 0.3])
    bundles, fluid = extent[..., :POPULATIONS] * present, extent[..., POPULATIONS] * rng.random()

    bends = smooth_fields(grid, 3 * POPULATIONS, 5.0, rng).reshape(*grid.shape, POPULATIONS, 3)
    axes = normalised(rng.standard_normal((POPULATIONS, 3)))
    directions = normalised(axes + 0.6 * rng.random((POPULATIONS, 1)) ** 2 * bends)
    white = bundles.max(axis=-1) * min(rng.uniform(0.6, 1.4), 1)
    weights = bundles * rng.uniform(0.35, 1, POPULATIONS)
    fibres = white[..., None] * weights / (weights.sum(axis=-1, keepdims=True) + 1e-9)
    cells = (1 - white) * (1 - fluid) * rng.uniform(0.9, 1.5)
    water = (1 - white) * fluid * rng.uniform(0.8, 4)
    level = rng.lognormal(0, 0.1)
    images = level * fibres, directions, level * cells, level * water, 0 * white, 1 + 0 * white
    return Compartments(*(image.astype(np.float32) for image in images))
