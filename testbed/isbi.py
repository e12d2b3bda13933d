"""The phantom of the ISBI 2013 HARDI challenge, built from its Phantomas geometry file.

Tubes of fibres run through a ball of grey matter that holds balls of water. The signal is that
of Canales-Rodríguez 2015, which a tensor response fits only roughly.
"""

import json
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial import KDTree

from testbed.crossings import fibre_signal
from ulfdmri.algorithms.dwi import harmonics
from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.spheres import axis_angle, normalised
from ulfdmri.algorithms.io.text import read_text

#: Diffusivities in mm²/s.
GREY_MATTER, WATER, AXIAL, EXTRA_AXONAL_RADIAL = 0.2e-3, 1.7e-3, 1.7e-3, 0.2e-3
#: The axons' share of a fibre's signal, their radius (mm), and the diffusion time (s).
INTRA_AXONAL, AXON_RADIUS, DIFFUSION_TIME = 0.6, 5e-3, 20.8e-3
#: Each voxel is sampled at these offsets from its centre.
_OFFSETS = np.array(list(product((-1 / 3, 0, 1 / 3), repeat=3)))


@dataclass(frozen=True, eq=False)
class Bundle:
    """A tube of ``radius`` mm around a ``centre_line`` (P, 3) in world millimetres.

    It passes through the ``voxels`` (V, 3), fills ``fractions`` (V,) of them, and runs along the
    unit ``axes`` (V, 3) there.
    """

    name: str
    centre_line: np.ndarray
    radius: float
    voxels: np.ndarray
    fractions: np.ndarray
    axes: np.ndarray


@dataclass(frozen=True, eq=False)
class IsbiPhantom:
    """Bundles, and the volume fractions (X, Y, Z) of the three tissues."""

    grid: Grid
    bundles: tuple[Bundle, ...]
    wm: np.ndarray
    gm: np.ndarray
    csf: np.ndarray

    @classmethod
    def read(cls, geometry: Path, grid: Grid | None = None) -> "IsbiPhantom":
        """Sample the geometry on any grid: by default, 50³ voxels of 2 mm."""
        grid = grid or Grid.centred((50, 50, 50), 2.0)
        content = json.loads(read_text(geometry))
        fibres = content["fiber_geometries"]
        lines = {name: _centre_line(fibre) for name, fibre in fibres.items()}
        centres = grid.points().reshape(-1, 3)
        points = centres[:, None] + _OFFSETS @ grid.affine[:3, :3].T
        ball_radius = np.median([np.linalg.norm(line[0]) for line in lines.values()])
        ball = np.linalg.norm(points, axis=-1) <= ball_radius
        water = np.zeros_like(ball)
        for region in content.get("isotropic_regions", {}).values():
            water |= np.linalg.norm(points - region["center"], axis=-1) <= region["radius"]

        crowding, tubes = np.zeros(ball.shape, np.uint8), {}
        for name, line in lines.items():
            voxels, inside, axes = _tube(line, fibres[name]["radius"], points, ball & ~water)
            crowding[voxels] += inside
            tubes[name] = voxels, inside, axes
        bundles = tuple(
            Bundle(
                name,
                lines[name],
                fibres[name]["radius"],
                np.column_stack(np.unravel_index(voxels, grid.shape)),
                np.mean(inside / np.maximum(crowding[voxels], 1), axis=1),
                axes,
            )
            for name, (voxels, inside, axes) in tubes.items()
        )
        tissues = crowding > 0, ball & ~water & (crowding == 0), ball & water
        return cls(grid, bundles, *(x.mean(axis=1).reshape(grid.shape) for x in tissues))

    @property
    def mask(self) -> np.ndarray:
        return self.wm + self.gm + self.csf > 0.5

    def bundle_mask(self, bundle: Bundle) -> np.ndarray:
        """The voxels that hold any of the bundle."""
        mask = np.zeros(self.grid.shape, bool)
        mask[tuple(bundle.voxels.T)] = bundle.fractions > 0
        return mask

    def signal(self, gradients: Gradients) -> np.ndarray:
        """The noiseless signal (X, Y, Z, N), whose b0 is 1 inside the ball."""
        signal = self.gm[..., None] * np.exp(-gradients.bvals * GREY_MATTER)
        signal += self.csf[..., None] * np.exp(-gradients.bvals * WATER)
        for bundle in self.bundles:
            fibre = INTRA_AXONAL * cylinder_signal(bundle.axes, gradients)
            hindered = fibre_signal(bundle.axes, gradients, (AXIAL, EXTRA_AXONAL_RADIAL))
            fibre += (1 - INTRA_AXONAL) * hindered
            signal[tuple(bundle.voxels.T)] += bundle.fractions[:, None] * fibre
        return signal.astype(np.float32)

    def fods(self, order: int = 8) -> np.ndarray:
        """True FODs (X, Y, Z, C): a spike along each bundle's streamlines, for its fraction."""
        fods = np.zeros((*self.grid.shape, harmonics.coefficient_count(order)))
        for bundle in self.bundles:
            fods[tuple(bundle.voxels.T)] += bundle.fractions[:, None] * harmonics.basis(
                bundle.axes, order
            )
        return fods

    def peaks(self, count: int = 4, merge_angle: float = 15.0) -> np.ndarray:
        """True peaks (X, Y, Z, 3·count), scaled by fraction, largest first.

        Bundles within ``merge_angle`` degrees are one fibre population. Those under a tenth of
        the voxel's largest are left out, as they are of estimated peaks.
        """
        peaks = np.zeros((*self.grid.shape, 2 * count, 3))
        for bundle in self.bundles:
            where = tuple(bundle.voxels.T)
            known = peaks[where]
            angles = np.where(
                known.any(axis=2), axis_angle(known, bundle.axes[:, None]), merge_angle
            )
            slot = angles.argmin(axis=1)
            against = np.sum(peaks[*where, slot] * bundle.axes, axis=1) < 0
            peaks[*where, slot] += (np.where(against, -1, 1) * bundle.fractions)[
                :, None
            ] * bundle.axes
        lengths = np.linalg.norm(peaks, axis=-1, keepdims=True)
        peaks *= lengths > 0.1 * lengths.max(axis=3, keepdims=True)
        peaks = np.take_along_axis(peaks, np.argsort(-lengths, axis=3), axis=3)
        return peaks[..., :count, :].reshape(*self.grid.shape, -1)


def cylinder_signal(axes: np.ndarray, gradients: Gradients) -> np.ndarray:
    """S/S0 (V, N) of water in long cylinders, for short pulses (Söderman and Jönsson 1995)."""
    cosines = axes @ gradients.directions.T
    x = AXON_RADIUS * np.sqrt(gradients.bvals / DIFFUSION_TIME * (1 - cosines**2).clip(0)) + 1e-9
    across = (2 * special.j1(x) / x) ** 2
    # At this diffusion time, only the slowest two of the decaying modes are left.
    for order in (1, 2):
        root = special.jnp_zeros(order, 1)[0]
        decay = np.exp(-(root**2) * AXIAL * DIFFUSION_TIME / AXON_RADIUS**2)
        mode = root * x * special.jvp(order, x) / (x**2 - root**2)
        across += 8 * decay * mode**2 / (root**2 - order**2)
    return across * np.exp(-gradients.bvals * AXIAL * cosines**2)


def _centre_line(fibre: dict[str, Any]) -> np.ndarray:
    """A Hermite spline through the control points, which meets the ball's surface squarely."""
    controls = np.reshape(fibre["control_points"], (-1, 3))
    chords = np.diff(controls, axis=0)
    inner = {
        "incoming": chords[:-1],
        "outgoing": chords[1:],
        "symmetric": chords[:-1] + chords[1:],
    }
    tangents = np.vstack([-controls[0], inner[fibre.get("tangents", "symmetric")], controls[-1]])
    distance = np.r_[0, np.linalg.norm(chords, axis=1).cumsum()]
    spline = CubicHermiteSpline(distance, controls, normalised(tangents))
    return spline(np.linspace(0, distance[-1], round(4 * distance[-1])))


def _tube(
    line: np.ndarray, radius: float, points: np.ndarray, allowed: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The voxels that a tube touches, which of their points it holds, and its axis in each."""
    tree, centres = KDTree(line), points[:, len(_OFFSETS) // 2]
    reach = radius + np.linalg.norm(points[0] - centres[0], axis=1).max()
    near = np.flatnonzero(tree.query(centres, distance_upper_bound=reach)[0] <= reach)
    distance, nearest = tree.query(points[near])
    inside = (distance <= radius) & allowed[near]
    axes = normalised(np.sum(np.gradient(line, axis=0)[nearest] * inside[..., None], axis=1))
    touched = inside.any(axis=1)
    return near[touched], inside[touched], axes[touched]
