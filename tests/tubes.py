"""FODs of straight tubes, whose streamlines are known."""

import numpy as np

from ulfdmri.algorithms.dwi import harmonics
from ulfdmri.algorithms.dwi.spheres import axis_angle, normalised

OBLIQUE = normalised(np.array([3.0, -2.0, 1.5]))


def lobe(axes, order=6):
    """Harmonics (..., C) of one smooth lobe along each axis (..., 3)."""
    degree = harmonics.degrees(order)
    delta = harmonics.basis(np.reshape(axes, (-1, 3)), order)
    return (delta * np.exp(-0.025 * degree * (degree + 1))).reshape(*np.shape(axes)[:-1], -1)


def tube(grid, axis, centre=(0, 0, 0), radius=7.0, half_length=np.inf):
    """The FOD and the mask of a tube."""
    offsets = grid.points() - centre
    along = offsets @ axis
    across = np.linalg.norm(offsets - along[..., None] * axis, axis=-1)
    mask = (across <= radius) & (np.abs(along) <= half_length)
    return (mask[..., None] * lobe(axis)).astype(np.float32), mask


def course_error(streamlines, axis):
    """The median angle between an axis and the lines that join the streamlines' tips."""
    return np.median(axis_angle(np.array([line[-1] - line[0] for line in streamlines]), axis))


def line(*corners):
    """Points about 1 mm apart along straight pieces."""
    corners = np.array(corners, float)
    distance = np.r_[0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum()]
    steps = np.linspace(0, distance[-1], round(distance[-1]) + 1)
    return np.column_stack([np.interp(steps, distance, axis) for axis in corners.T])
