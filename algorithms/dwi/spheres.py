"""Evenly spread axes, and angles between axes."""

from collections.abc import Iterable
from functools import cache

import numpy as np


@cache
def hemisphere(count: int) -> np.ndarray:
    """``count`` unit vectors (count, 3) with z ≥ 0, evenly spread together with their antipodes.

    A Fibonacci spiral is relaxed by electrostatic repulsion. The result is read-only.
    DIPY's ``disperse_charges`` takes 0.2 s to import, and from this start ends up to 7° away.
    """
    height = (np.arange(count) + 0.5) / count
    azimuth = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radius = np.sqrt(1 - height**2)
    points = np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), height], axis=1)
    for step in np.geomspace(0.3, 0.005, 100 if count < 500 else 20) * np.sqrt(2 * np.pi / count):
        cosine = points @ points.T
        np.fill_diagonal(cosine, 0)
        near, far = 1 - cosine, 1 + cosine
        force = (1 / (far * np.sqrt(far)) - 1 / (near * np.sqrt(near))) @ points
        force -= points * np.sum(force * points, axis=1, keepdims=True)
        points = normalised(points + step * force / max(np.abs(force).max(), 1e-12))
    points[points[:, 2] < 0] *= -1
    points.flags.writeable = False
    return points


def farthest_point_sampling(
    axes: np.ndarray, count: int, rng: np.random.Generator | None = None, start: Iterable[int] = ()
) -> np.ndarray:
    """The indices (count,) of a well spread subset of unit ``axes`` (N, 3), whose sign is ignored.

    Each next axis is the farthest in angle from those chosen. The first are the indices ``start``,
    or else one drawn by ``rng``, or else index 0.
    """
    closeness = np.abs(axes @ axes.T) + np.eye(len(axes))
    chosen = list(start) or [int(rng.integers(len(axes))) if rng else 0]
    while len(chosen) < count:
        chosen.append(int(closeness[chosen].max(axis=0).argmin()))
    return np.array(chosen)


def normalised(vectors: np.ndarray) -> np.ndarray:
    """The vectors scaled to unit length along the last axis. Zero vectors stay zero."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(length > 0, length, 1)


def axis_angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The angle (...) in degrees, 0 to 90, between axes (..., 3) of any length and sign."""
    cosine = np.abs(np.sum(normalised(first) * normalised(second), axis=-1))
    return np.degrees(np.arccos(np.minimum(cosine, 1)))
