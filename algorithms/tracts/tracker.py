"""Tracking streamlines in world RAS+ mm, repeatably with any number of threads."""

from itertools import pairwise

import numpy as np

from ..dwi import harmonics
from ..dwi.spheres import hemisphere
from ..errors import ProcessingError
from ..numerics.threads import thread_map
from .field import FibreField
from .propagation import Rules, Terrain, grow
from .selection import Selector, voxel_indices

#: The step, and the shortest and longest streamline, in mm. Chosen by hand.
STEP = 1.0
MIN_LENGTH = 20
MAX_LENGTH = 250
#: The sharpest turn in one step, in degrees. Chosen by hand.
MAX_ANGLE = 25.0

#: The axes along which a step may be taken. Chosen by hand.
_DIRECTIONS = 160
#: No step is taken where the FOD is below this share of a white-matter peak. Chosen by hand.
_CUTOFF = 0.08
#: Lobes are sharpened until those of white matter have this RMS width, in degrees. Chosen by hand.
_LOBE_WIDTH = 11.0
#: The most seeds between two looks at the yield, and the seeds and voxels that a thread takes at a
#: time. Chosen by hand.
_BATCH, _SEEDS_AT_ONCE, _VOXELS_AT_ONCE = 10_000, 250, 2048
#: Whole-brain tracking gives up if it needs more seeds than this for each streamline. Chosen by
#: hand.
_MAX_SEEDS_PER_STREAMLINE = 200


class Tracker:
    """A streamline tracker on a field of FODs, with steps of 1 mm that turn by at most 25°.

    A step follows the FOD's maximum if ``deterministic``, and is otherwise drawn at random from
    the sharpened FOD.
    """

    def __init__(self, field: FibreField, deterministic: bool) -> None:
        self.field = field
        self._axes = np.array(hemisphere(_DIRECTIONS))
        directions = np.vstack([self._axes, -self._axes])
        within_cone = directions @ directions.T >= np.cos(np.radians(MAX_ANGLE))
        sizes = within_cone.sum(axis=1)
        tissue = field.support > 0
        rows = np.zeros(tissue.shape, np.int32)
        rows[tissue] = np.arange(tissue.sum()) + 1
        self._terrain = Terrain(
            rows,
            step_weights(field, self._axes),
            (STEP * directions @ np.linalg.inv(field.grid.affine[:3, :3]).T).astype(np.float32),
            np.argsort(~within_cone, axis=1, kind="stable")[:, : sizes.max()].astype(np.int32),
            sizes.astype(np.int32),
            np.array(field.grid.affine[:3], np.float32, order="C"),
        )
        self._rules = Rules(
            np.ascontiguousarray(field.support, np.float32),
            np.zeros(tissue.shape, np.uint16),
            0,
            round(MIN_LENGTH / STEP) + 1,
            round(MAX_LENGTH / STEP) + 1,
            deterministic,
        )

    def rules_of(self, selector: Selector) -> Rules:
        """The tracking rules for one bundle, whose regions ``selector`` has drawn on the grid.

        Streamlines then stay within its bounds, and are kept only if they touch every required
        region and none that is to be avoided.
        """
        return self._rules._replace(
            support=np.ascontiguousarray(self._rules.support * selector.within),
            flags=np.ascontiguousarray(selector.flags),
            required=selector.required,
        )

    def track(
        self, voxels: np.ndarray, count: int, rng: np.random.Generator, rules: Rules | None = None
    ) -> list[np.ndarray]:
        """The streamlines, each (P, 3) in world RAS+ mm, that grow from ``count`` random seeds.

        The seeds lie in the voxels of indices ``voxels`` (V, 3). Streamlines that are too short or
        too long, or that break a bundle's ``rules``, are left out.
        """
        # Seeds stay clear of a voxel's faces, over which float32 could round them.
        seeds = (rng.choice(voxels, count) + rng.uniform(-0.499, 0.499, (count, 3))).astype("f4")
        states = rng.integers(2**64, size=count, dtype=np.uint64)

        def grown(start: int) -> list[np.ndarray]:
            part = slice(start, start + _SEEDS_AT_ONCE)
            points, counts = grow(self._terrain, rules or self._rules, seeds[part], states[part])
            return [points[a:b] for a, b in pairwise([0, *counts.cumsum().tolist()])]

        parts = thread_map(grown, range(0, count, _SEEDS_AT_ONCE))
        return [points for part in parts for points in part]

    def main_direction(self, points: np.ndarray) -> np.ndarray:
        """The unit axis (P, 3) of the FOD's largest peak at each point, or 0 where it has none.

        The points (P, 3), in mm, and the axes are in world RAS+.
        """
        voxels, owner = np.unique(voxel_indices(points, self.field.grid), return_inverse=True)
        weights = self._terrain.weights[self._terrain.rows.ravel()[voxels]]
        peaked = np.ptp(weights, axis=1, keepdims=True) > 0
        return (self._axes[weights.argmax(axis=1)] * peaked)[owner]

    def whole_brain(self, count: int, seed: int = 0) -> list[np.ndarray]:
        """Exactly ``count`` streamlines (P, 3) in world mm, seeded evenly in white matter."""
        rng = np.random.default_rng(seed)
        voxels = np.argwhere(self.field.white_matter)
        if not len(voxels):
            raise ProcessingError(
                "No streamline can be made: no voxel looks like white matter. "
                "Check the mask, and the FA and FOD maps."
            )
        streamlines: list[np.ndarray] = []
        while len(streamlines) < count:
            seeds = int(np.clip(count - len(streamlines), 1000, _BATCH))
            grown = self.track(voxels, seeds, rng)
            if len(grown) < seeds / _MAX_SEEDS_PER_STREAMLINE:
                raise ProcessingError(
                    f"Only {len(grown)} of {seeds} seeds grew a streamline of {MIN_LENGTH} "
                    "mm. Check the mask, the FOD map and the gradient table."
                )
            streamlines += grown
        return streamlines[:count]


def probabilistic(field: FibreField) -> Tracker:
    """A tracker that draws each step from the sharpened FOD."""
    return Tracker(field, deterministic=False)


def deterministic(field: FibreField) -> Tracker:
    """A tracker that takes each step along the FOD's maximum, within 25° of the step before."""
    return Tracker(field, deterministic=True)


def step_weights(field: FibreField, axes: np.ndarray) -> np.ndarray:
    """The sharpened FOD amplitudes (1 + V, D) from which a tracker draws its steps.

    ``axes`` (D, 3) are unit vectors in world RAS+. Each weight is peak·(FOD / peak)^power, or 0
    where the FOD is below 8% of a white-matter peak. The first row is blank, and the others are
    those of the V voxels whose ``support`` is above 0.
    """
    basis = harmonics.basis(axes, harmonics.order_of(field.fod.shape[3])).T.astype(np.float32)
    white, tissue = field.fod[field.white_matter], field.fod[field.support > 0]
    power = np.float32(_sharpening(white[:: len(white) // 5000 + 1] @ basis, axes))
    weights = np.zeros((1 + len(tissue), len(axes)), np.float32)

    def fill(start: int) -> None:
        amplitude = tissue[start : start + _VOXELS_AT_ONCE] @ basis
        peak = amplitude.max(axis=1, keepdims=True).clip(_CUTOFF)
        # The logarithm and the exponential run on vectors, where the power may not.
        shape = np.exp(power * np.log(np.maximum(amplitude / peak, np.float32(0.05))))
        np.multiply(peak * shape, amplitude > _CUTOFF, out=weights[1 + start :][: len(shape)])

    thread_map(fill, range(0, len(tissue), _VOXELS_AT_ONCE))
    return weights


def _sharpening(amplitude: np.ndarray, directions: np.ndarray) -> float:
    """The exponent, from 1 to 16, that narrows the strongest FODs' lobes to an RMS width of 11°.

    ``amplitude`` (V, D) holds the FODs along unit ``directions`` (D, 3). A lobe's width mostly
    reflects the order of the fit. From 9 gradient directions it is so great that streamlines drawn
    from the FOD itself wander off their tract within a few centimetres.
    """
    if not len(amplitude):
        return 1.0
    peak = amplitude.max(axis=1)
    strongest = amplitude[peak >= np.percentile(peak, 90)].clip(0)
    strongest /= strongest.max(axis=1, keepdims=True)
    cosine = np.abs(directions[strongest.argmax(axis=1)] @ directions.T).clip(max=1)
    angle = np.degrees(np.arccos(cosine))
    for power in np.geomspace(1, 16, 17):
        weights = strongest**power * (angle < 45)
        if np.median(np.sum(weights * angle**2, axis=1) / weights.sum(axis=1)) <= _LOBE_WIDTH**2:
            break
    return float(power)
