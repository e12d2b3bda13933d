"""The tissues of a random head: the MNI152 2009a maps, bent, refolded and sharpened."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from ..dwi.grids import Grid
from ..dwi.sampling import sample
from ..mni152 import GREY_MATTER, T1W, WHITE_MATTER, read_template
from .fields import smooth_fields

# These values, and the ranges that are drawn from below, were chosen by hand.
#: The middle of the template's brain, and of its right eye, in MNI mm.
CENTRE = np.array([0.0, -18.0, 8.0])
_EYE = np.array([33.0, 60.0, -40.0])
_EYE_RADIUS = 12.0
#: The field of view in mm.
_VIEW = (192, 228, 188)


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A synthetic head's tissues, as volume fractions (X, Y, Z) on a ``grid``.

    They are white and grey matter, fluid, scalp and eyes, and the rest is bone or air. ``mni`` and
    ``folded_mni`` (X, Y, Z, 3) are each voxel's place in MNI mm, without and with the random
    folding of the cortex.
    """

    grid: Grid
    #: (X, Y, Z, 3): each voxel's place in the template, in mm, leaving out the cortex's folding.
    mni: np.ndarray
    #: The same with the folding, which is where its tissue was read.
    folded_mni: np.ndarray
    white: np.ndarray
    grey: np.ndarray
    fluid: np.ndarray
    scalp: np.ndarray
    eyes: np.ndarray

    @property
    def mask(self) -> np.ndarray:
        """A mask (X, Y, Z) of the brain with its fluid."""
        return self.white + self.grey + self.fluid > 0.5

    def from_mni(self, points: np.ndarray) -> np.ndarray:
        """This head's world coordinates (..., 3) in mm of points (..., 3) in MNI mm."""
        shift = self.mni - self.grid.points()
        found = points
        for _ in range(4):
            found = points - sample(shift, self.grid, found)
        return found


def random_anatomy(voxel_size: float, rng: np.random.Generator) -> Anatomy:
    """The tissue fractions of a random adult head, in cubic voxels of ``voxel_size`` mm.

    It is the MNI152 template, scaled and warped by a few millimetres, and lies along its axes.
    """
    grid = Grid.centred(tuple(round(side / voxel_size) for side in _VIEW), voxel_size)
    grid.affine[:3, 3] += CENTRE
    # The template is larger than most heads.
    stretch = rng.uniform(1.02, 1.08) * rng.uniform(0.98, 1.02, 3)
    mni = CENTRE + stretch * (grid.points() - CENTRE) + 1.8 * smooth_fields(grid, 3, 16.0, rng)

    tissues, template = _template()
    # Averaging has blurred the template's gyri: bend them anew, and leave the deep nuclei alone.
    depth = depth_below(sample(tissues[..., 2], template, mni) > 0.5, grid)
    near = depth > -3 * voxel_size
    folding = 1.5 * np.interp(depth[near], [-2, 6, 18, 30], [0.3, 1, 1, 0.2])[:, None]
    folded = mni.copy()
    folded[near] += folding * smooth_fields(grid, 3, 4.0, rng)[near]
    white, grey, inside = np.zeros((3, *grid.shape), np.float32)
    white[near], grey[near], inside[near] = sample(tissues, template, folded[near]).T
    atrophy = rng.uniform(1.5, 3.5)
    shares = np.array([white, grey, atrophy * (1 - white - grey).clip(0)])
    shares **= np.interp(depth, [20, 35], [3, 1.5]).astype(np.float32)
    white, grey, fluid = inside * shares / shares.sum(axis=0)

    skull = envelope(depth, grid)
    fluid += (1 - inside) * rng.uniform(0.3, 0.8) * partial_volume(depth + 1.5, voxel_size)
    bone, skin = rng.uniform(5, 7), rng.uniform(4, 6)
    to_eye = np.linalg.norm(np.concatenate([abs(mni[..., :1]), mni[..., 1:]], -1) - _EYE, axis=-1)
    eyes = partial_volume(_EYE_RADIUS - to_eye, voxel_size) * (depth < -3)
    scalp = partial_volume(skin / 2 - abs(skull + bone + skin / 2), voxel_size) * (1 - eyes)
    images = mni, folded, white, grey, fluid, scalp, eyes
    return Anatomy(grid, *(image.astype(np.float32) for image in images))


@cache
def _template() -> tuple[np.ndarray, Grid]:
    """MNI152's white matter, grey matter and brain mask (X, Y, Z, 3), and its 1 mm grid."""
    (white, grid), (grey, _), (t1w, _) = map(read_template, (WHITE_MATTER, GREY_MATTER, T1W))
    return np.stack([white, grey, t1w > 0], axis=-1, dtype=np.float32), grid


def depth_below(mask: np.ndarray, grid: Grid) -> np.ndarray:
    """Each voxel's signed distance (X, Y, Z) in mm from a mask's surface, positive inside."""
    inner, outer = (ndimage.distance_transform_edt(side) for side in (mask, ~mask))
    return ndimage.gaussian_filter(inner - outer - mask + 0.5, 0.7) * grid.voxel_size[0]


def envelope(depth: np.ndarray, grid: Grid) -> np.ndarray:
    """A depth map (X, Y, Z) in mm, smoothed so that its level sets bridge clefts like a skull.

    ``depth`` is the signed distance from the brain's surface in mm, positive inside.
    """
    return np.maximum(ndimage.gaussian_filter(depth, 6 / grid.voxel_size) + 1, depth)


def partial_volume(distance: np.ndarray, voxel_size: float) -> np.ndarray:
    """The fraction of a voxel on a surface's positive side, from its signed distance in mm."""
    return (0.5 + distance / voxel_size).clip(0, 1)
