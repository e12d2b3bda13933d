"""The main bundles of a synthetic brain, as fans of strands through rough control points."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline

from ..dwi.grids import Grid
from ..dwi.spheres import normalised
from .anatomy import Anatomy

# Each bundle of the right hemisphere: its radius, then one or more courses, as x y z in MNI mm.
# Strands fill the sheet between neighbouring courses. This is a caricature, not an atlas: all
# values in this module were chosen by hand.
_BUNDLES: dict[str, tuple] = {
    "CorpusCallosum": (
        4.5,
        "0 26 3, 9 29 3, 16 39 2, 16 51 1, 13 62 0",
        "0 20 16, 9 22 18, 16 29 26, 15 36 36, 12 42 45",
        "0 4 25, 10 4 28, 17 6 38, 15 8 52, 12 10 65",
        "0 -16 27, 10 -17 30, 18 -19 40, 17 -22 56, 13 -24 72",
        "0 -32 23, 10 -35 26, 19 -43 36, 18 -52 50, 14 -58 63",
        "0 -38 13, 13 -44 16, 26 -60 15, 23 -80 11, 15 -96 6",
    ),
    "Corticospinal": (
        4.5,
        "3 -38 -62, 6 -24 -34, 15 -19 -14, 23 -18 6, 25 -22 28, 20 -26 52, 12 -30 72",
        "3 -37 -62, 6 -23 -34, 14 -17 -14, 21 -13 6, 27 -14 28, 34 -15 44, 42 -14 58",
    ),
    "AnteriorCoronaRadiata": (
        4.5,
        "10 -13 -12, 15 1 4, 22 14 16, 22 28 26, 20 42 36",
        "12 -15 -12, 19 -8 6, 25 -5 26, 22 -3 46, 18 -2 66",
    ),
    "PosteriorCoronaRadiata": (
        4.5,
        "17 -22 -12, 25 -23 8, 27 -29 28, 25 -36 48, 22 -42 68",
        "19 -24 -10, 28 -29 8, 29 -42 24, 25 -58 36, 20 -72 46",
    ),
    "AnteriorThalamicRadiation": (
        4.5,
        "8 -16 4, 13 -1 4, 20 15 3, 23 32 2, 24 56 -2",
        "8 -16 8, 14 -1 9, 21 14 11, 25 30 15, 29 48 20",
    ),
    "OpticRadiation": (4.5, "22 -26 -4, 32 -25 -3, 35 -42 3, 32 -62 5, 24 -82 4, 14 -94 0"),
    "Cingulum": (
        4.0,
        "8 35 0, 8 30 20, 8 8 33, 8 -18 36, 9 -42 29, 14 -47 10, 22 -34 -11, 25 -18 -25",
    ),
    "SuperiorLongitudinal": (
        5.0,
        "32 30 28, 31 6 34, 32 -20 37, 33 -44 36, 38 -64 40",
        "48 10 16, 41 -4 24, 40 -22 28, 43 -38 30, 54 -44 36",
    ),
    "Arcuate": (5.0, "48 16 14, 37 0 24, 36 -24 29, 39 -44 22, 43 -46 4, 52 -36 -8, 58 -22 -14"),
    "InferiorLongitudinal": (5.5, "38 6 -32, 43 -14 -18, 43 -38 -9, 37 -62 -5, 28 -88 -5"),
    "InferiorFrontoOccipital": (
        4.5,
        "27 52 -2, 25 28 -1, 29 8 -8, 35 -12 -9, 38 -38 -2, 33 -66 1, 22 -92 4",
    ),
    "Uncinate": (4.0, "16 46 -14, 22 24 -10, 30 7 -10, 35 -1 -18, 36 6 -30, 36 14 -36"),
    "FrontalAslant": (4.5, "48 14 10, 33 11 25, 20 10 44, 10 8 62"),
    "Fornix": (2.5, "2 0 -8, 2 0 8, 3 -12 17, 12 -28 15, 24 -35 4, 29 -24 -10"),
    "MedialLemniscus": (3.5, "3 -43 -64, 5 -35 -36, 9 -28 -14, 17 -22 4"),
    "MiddleCerebellarPeduncle": (
        6.0,
        "0 -20 -33, 13 -25 -34, 19 -40 -35, 20 -56 -35, 18 -74 -34",
        "0 -21 -37, 14 -26 -37, 22 -40 -38, 29 -52 -41, 40 -62 -42",
    ),
    "SuperiorCerebellarPeduncle": (3.0, "13 -54 -32, 6 -40 -24, 4 -28 -14, 10 -18 0"),
}
_STRANDS_PER_COURSE = 90
#: Points along each strand.
_STEPS = 120


@dataclass(frozen=True, eq=False)
class Pathway:
    """One bundle of a synthetic brain, as the voxels that it runs through.

    ``voxels`` (V,) are flat indices, ``density`` (V,) is from 0 to 1, and ``directions`` (V, 3)
    are unit axes in world RAS+.
    """

    name: str
    voxels: np.ndarray
    density: np.ndarray
    directions: np.ndarray


def random_pathways(anatomy: Anatomy, rng: np.random.Generator) -> Iterator[Pathway]:
    """Yield a synthetic head's white-matter bundles, each with a randomly varied course.

    Every bundle comes for both sides, with a name that ends in ``_L`` or ``_R``.
    """
    controls = {
        f"{name}_{side}": _control_points(radius, courses, rng) * [sign, 1, 1]
        for name, (radius, *courses) in _BUNDLES.items()
        for side, sign in (("L", -1), ("R", 1))
    }
    placed = anatomy.from_mni(np.concatenate([c.reshape(-1, 3) for c in controls.values()]))
    ends = np.cumsum([points.size // 3 for points in controls.values()])
    for (name, points), own in zip(controls.items(), np.split(placed, ends[:-1]), strict=True):
        yield _rasterised(name, own.reshape(points.shape), anatomy.grid)


def _control_points(radius: float, courses: list[str], rng: np.random.Generator) -> np.ndarray:
    """Random control points (points, strands, 3) of a bundle's strands, in MNI mm.

    Each of the ``courses`` is a centre line, written as ``x y z, x y z, …``. Strands fill the
    sheet between them to a ``radius`` in mm, and wander a little.
    """
    fan = np.array([[point.split() for point in course.split(",")] for course in courses], float)
    count = _STRANDS_PER_COURSE * len(fan)
    length = fan.shape[1]
    across = rng.uniform(0, len(fan) - 1, count)
    shares = (1 - np.abs(across[:, None] - np.arange(len(fan)))).clip(0)
    strands = np.einsum("sc,cpx->psx", shares, fan + rng.normal(0, 0.6, fan.shape))
    offsets = normalised(rng.standard_normal((count, 3))) * rng.random((count, 1)) ** (1 / 3)
    wander = rng.normal(0, 0.7, (length, count, 3))
    return strands + radius * rng.uniform(0.85, 1.2) * offsets + wander


def _rasterised(name: str, controls: np.ndarray, grid: Grid) -> Pathway:
    spline = CubicSpline(np.linspace(0, 1, len(controls)), controls, bc_type="natural")
    along = np.linspace(0, 1, _STEPS)
    voxels = grid.to_voxels(spline(along).reshape(-1, 3)).round().astype(int)
    corner = voxels.min(axis=0) - 3
    sums = np.zeros((*(voxels.max(axis=0) - corner + 4), 3))
    np.add.at(sums, tuple((voxels - corner).T), spline(along, 1).reshape(-1, 3))
    flow = ndimage.gaussian_filter(sums, 1.2 / grid.voxel_size[0], axes=(0, 1, 2))
    flux = np.linalg.norm(flow, axis=-1)
    density = 1 - np.exp(-((flux / np.median(flux[sums.any(axis=-1)])) ** 2) * 1.5)
    kept = density > 0.01
    flat = np.ravel_multi_index(tuple((np.argwhere(kept) + corner).T), grid.shape, mode="clip")
    return Pathway(name, flat, density[kept], normalised(flow[kept]))
