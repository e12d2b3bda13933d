"""What lies around a brain: a skull with marrow, a scalp, orbits, a face and a neck.

The shapes are caricatures, in MNI millimetres. They are scaled to the length of the brain, which
must lie roughly along the world axes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import expit

from ..dwi.grids import Grid, bounding_box
from .anatomy import depth_below, envelope, partial_volume
from .fields import smooth_fields

# These values, and the ranges that are drawn from below, were chosen by hand.
#: The template brain's length, and the point above its middle that is level with its top.
_LENGTH, _CROWN = 180.0, np.array([0.0, -17.0, 82.0])
#: A newborn's thin skull and scalp reach an adult's between these shares of that length.
_GROWING = (0.62, 0.84)
#: The corners of a box that holds the head.
_VIEW = np.array([[-100, -136, -125], [100, 112, 106]])
#: Ellipsoids as a centre and radii. Those beside the midline are mirrored.
_FACE = ((0, 28, -72), (66, 62, 72))
_NOSE = ((0, 86, -66), (13, 20, 26))
_NECK = ((0, -36, -130), (60, 64, 115))
_ORBIT = ((30, 44, -38), (18, 27, 17))
_EYE = ((33, 61, -39), (12, 12, 12))
_TEMPLE = ((74, 8, -18), (22, 44, 42))
_AIR = (((0, 48, -62), (13, 44, 30)), ((25, 46, -72), (15, 19, 15)), ((0, 6, -90), (14, 11, 42)))


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Volume fractions (X, Y, Z) of the tissues around a brain, apart from bone and air."""

    #: The fat of the scalp, the face and the neck.
    fat: np.ndarray
    marrow: np.ndarray
    orbital_fat: np.ndarray
    muscle: np.ndarray
    eyes: np.ndarray


def head_margins(brain: np.ndarray, grid: Grid) -> list[tuple[int, int]]:
    """The voxels to add before and after each axis, for ``grid`` to hold a whole head.

    The head's size and place follow from the mask ``brain`` (X, Y, Z).
    """
    crown, scale = _placement(brain, grid)
    corners = np.stack(np.meshgrid(*_VIEW.T), axis=-1).reshape(-1, 3)
    voxels = grid.to_voxels(crown + scale * (corners - _CROWN))
    before = -voxels.min(axis=0)
    after = voxels.max(axis=0) + 1 - grid.shape
    return list(zip(*np.ceil([before, after]).clip(0).astype(int).tolist(), strict=True))


def random_surroundings(brain: np.ndarray, grid: Grid, rng: np.random.Generator) -> Surroundings:
    """Random volume fractions of fat, marrow, muscle and eyes around a brain mask (X, Y, Z)."""
    crown, scale = _placement(brain, grid)
    mni = (_CROWN + (grid.points() - crown) / scale).astype(np.float32)
    mni += 2.5 * smooth_fields(grid, 3, 25.0, rng)
    mni[..., 0] = np.abs(mni[..., 0])
    broad, fine = (np.moveaxis(smooth_fields(grid, 3, mm, rng), 3, 0) for mm in (22.0, 6.0))

    def within(distance: np.ndarray) -> np.ndarray:
        return partial_volume(-distance, grid.voxel_size.max())

    def beyond(centre: tuple, radii: tuple) -> np.ndarray:
        """Roughly the distance in mm outside an ellipsoid."""
        relative = (mni - np.array(centre, np.float32)) / np.array(radii, np.float32)
        return (np.linalg.norm(relative, axis=-1) - 1) * min(radii)

    height = -envelope(depth_below(brain, grid), grid) - rng.uniform(0, 1.5)
    grown = float(np.interp(scale, _GROWING, [0.35, 1]))
    bone = grown * rng.uniform(3.5, 8) * np.exp(0.2 * broad[0])
    scalp = grown**0.5 * rng.uniform(3.5, 8) * np.exp(0.25 * broad[1])
    temple = grown * rng.uniform(2, 8) * expit(-beyond(*_TEMPLE) / 4)
    skin = np.min(
        [height - bone - temple - scalp, *(beyond(*p) for p in (_FACE, _NOSE, _NECK))], 0
    )
    air = np.min([beyond(*cavity) for cavity in _AIR], axis=0)

    # Only a thin plate of bone parts the orbit from the brain.
    eyes = within(beyond(*_EYE)) * within(2 - height)
    orbit = np.maximum(within(beyond(*_ORBIT)) * within(1.5 - height), eyes)
    soft = within(skin) * within(bone - height) * within(-air) * (1 - orbit)
    fat = soft * np.maximum(within(-scalp - skin), 0.8 * expit(3 * fine[0] - 2.5))
    fattiness = rng.uniform(0.2, 1) * expit(1 + broad[2] + fine[1])
    marrow = fattiness * within(np.abs(height - bone / 2) - bone / 4) * (1 - orbit)
    orbital_fat = (orbit - eyes) * expit(1.5 + fine[2])
    shares = fat, marrow, orbital_fat, soft - fat + orbit - eyes - orbital_fat, eyes
    return Surroundings(*(share.astype(np.float32) * ~brain for share in shares))


def _placement(brain: np.ndarray, grid: Grid) -> tuple[np.ndarray, float]:
    """The position and scale of a brain mask (X, Y, Z).

    The position (3,) is in world mm, above the brain's middle and level with its top. The scale is
    its length from front to back over the MNI template's.
    """
    box = bounding_box(brain)
    surface = brain[box] & ~ndimage.binary_erosion(brain[box])
    points = grid.cropped(box).to_world(np.argwhere(surface))
    low, high = np.percentile(points, [0.1, 99.9], axis=0)
    return np.append((low + high)[:2] / 2, high[2]), float(high[1] - low[1]) / _LENGTH
