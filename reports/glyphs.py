"""FOD glyphs in a coronal patch through the centrum semiovale."""

import numpy as np
from matplotlib.collections import TriMesh
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from scipy.spatial import ConvexHull

from ..algorithms.dwi import harmonics
from ..algorithms.dwi.grids import Grid
from ..algorithms.dwi.sampling import sample
from ..algorithms.dwi.spheres import hemisphere

#: The patch's width and height in millimetres. Chosen by hand.
PATCH = np.array([84.0, 48.0])
#: Glyphs are one voxel apart, but no closer than this (mm), to stay legible. Chosen by hand.
MIN_SPACING = 2.5


def glyph_figure(wm: np.ndarray, background: np.ndarray, grid: Grid) -> Figure:
    """A figure of direction-coloured FOD glyphs in a coronal patch, over an FA map.

    ``wm`` (X, Y, Z, C) holds spherical harmonic coefficients in MRtrix3's basis and world RAS+,
    and ``background`` (X, Y, Z) the FA. The patch is seen from behind, with the subject's left on
    the left. Each glyph is that of the nearest voxel.
    """
    spacing = max(grid.voxel_volume ** (1 / 3), MIN_SPACING)
    points = _patch(wm[..., 0] > 0, grid, spacing)
    voxels = np.rint(grid.to_voxels(points)).astype(int)
    shown = np.all((voxels >= 0) & (voxels < grid.shape), axis=-1)
    (left, _, bottom), (right, _, top) = points[0, 0] - spacing / 2, points[-1, -1] + spacing / 2

    figure = Figure(figsize=(9, 9 * (top - bottom) / (right - left)), facecolor="black")
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(
        sample(background, grid, points, order=0).T,
        cmap="gray",
        vmin=0,
        vmax=2,  # Dim, so that the colours stand out.
        origin="lower",
        extent=(left, right, bottom, top),
    )
    axes.add_collection(_glyphs(wm[tuple(voxels[shown].T)], points[shown], spacing), autolim=False)
    for position, side in (0.01, "left"), (0.99, "right"):
        axes.text(
            position, 0.95, side[0].upper(), color="white", ha=side, transform=axes.transAxes
        )
    axes.set_axis_off()
    return figure


def _patch(brain: np.ndarray, grid: Grid, spacing: float) -> np.ndarray:
    """The centres (columns, rows, 3) of FOD glyphs in a coronal patch, in world RAS+ mm.

    They are ``spacing`` mm apart, and centred a little above the middle of the ``brain`` mask (X,
    Y, Z).
    """
    inside = grid.to_world(np.argwhere(brain if brain.any() else ~brain))
    low, high = np.percentile(inside, [0.5, 99.5], axis=0)
    size = np.minimum(PATCH, (high - low + spacing)[::2])
    x, y = np.median(inside[:, :2], axis=0)
    z = max(high[2] - 14 - size[1] / 2, (low[2] + high[2]) / 2)
    x, y, z = grid.to_world(np.rint(grid.to_voxels(np.array([x, y, z]))))
    across, up = (spacing * np.arange(-half, half + 1) for half in size / spacing // 2)
    return np.stack(np.broadcast_arrays(x + across[:, None], y, z + up), axis=-1)


def _glyphs(coefficients: np.ndarray, centres: np.ndarray, spacing: float) -> TriMesh:
    """A direction-coloured triangle mesh of V FOD glyphs, projected onto the coronal plane.

    ``coefficients`` (V, C) are spherical harmonics in MRtrix3's basis and world RAS+. The
    ``centres`` (V, 3) are in world mm, and their ``spacing`` in mm sets the glyphs' size. Only the
    halves that face the viewer are drawn.
    """
    vertices = np.vstack([hemisphere(150), -hemisphere(150)])
    facets = ConvexHull(vertices).simplices
    facets = facets[vertices[facets, 1].mean(axis=1) < 0.3]
    basis = harmonics.basis(vertices, harmonics.order_of(coefficients.shape[1]))
    radii = (coefficients @ basis.T).clip(0)
    largest = radii.max(axis=1, keepdims=True)
    radii *= 0.6 * spacing / np.maximum(largest, max(np.percentile(largest, 85), 1e-12))

    points = (centres[:, None] + radii[..., None] * vertices).reshape(-1, 3)
    glyph, facet = np.nonzero(radii[:, facets].max(axis=2) > 0.04 * spacing)
    triangles = len(vertices) * glyph[:, None] + facets[facet]
    far_first = triangles[np.argsort(-points[triangles, 1].mean(axis=1))]
    colours = 0.15 + 0.85 * np.abs(vertices) / np.abs(vertices).max(axis=1, keepdims=True)
    mesh = Triangulation(points[:, 0], points[:, 2], far_first if len(far_first) else [[0, 0, 0]])
    return TriMesh(mesh, facecolors=np.tile(colours, (len(centres), 1)))
