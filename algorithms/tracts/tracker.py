"""DIPY's parallel trackers, in world millimetres and repeatable with any number of threads."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from nibabel.streamlines import ArraySequence

from ..dwi import harmonics
from ..dwi.spheres import hemisphere, normalised
from ..errors import ProcessingError
from ..numerics.threads import thread_count, thread_map
from .field import FibreField
from .selection import voxel_indices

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
#: DIPY seeds a streamline's generator with int((2i + 3j + 5k)·this), from its start (i, j, k).
#: With 0 it takes the clock, and with a small number many streamlines share their draws.
_STREAM_SPACING = 1_000_003
#: The most seeds in one call of DIPY. Chosen by hand.
_BATCH = 10_000
#: Whole-brain tracking gives up if it needs more seeds than this for each streamline. Chosen by
#: hand.
_MAX_SEEDS_PER_STREAMLINE = 200


class Tracker:
    """Follows the fibres of a field. ``algorithm`` is DIPY's name, ``prob`` or ``det``.

    DIPY's ``probabilistic_tracking`` and ``deterministic_tracking`` check the whole table of
    amplitudes on every call. Bundles need many calls, so this keeps the parts that they assemble.
    """

    def __init__(self, field: FibreField, algorithm: str) -> None:
        # DIPY takes a second to load, which would delay the first step of every scan.
        from dipy.core.sphere import Sphere
        from dipy.direction.pmf import SimplePmfGen
        from dipy.tracking.tracker_parameters import generate_tracking_parameters

        self.field = field
        self._axes = np.array(hemisphere(_DIRECTIONS))
        # DIPY steps along the voxel axes, while the harmonics are in world RAS+.
        to_world = field.grid.affine[:3, :3] / field.grid.voxel_size
        self._directions = normalised(self._axes @ to_world.T)
        self._weights = _step_weights(field, self._directions)
        self._pmf = SimplePmfGen(self._weights, Sphere(xyz=self._axes))
        self._parameters = generate_tracking_parameters(
            algorithm,
            min_len=MIN_LENGTH,
            max_len=MAX_LENGTH,
            step_size=STEP,
            voxel_size=field.grid.voxel_size,
            max_angle=MAX_ANGLE,
            pmf_threshold=0.0,
            random_seed=_STREAM_SPACING,
        )

    def track(
        self,
        voxels: np.ndarray,
        count: int,
        rng: np.random.Generator,
        within: np.ndarray | None = None,
    ) -> list[np.ndarray]:
        """The streamlines (P, 3) that grow from ``count`` random seeds in ``voxels`` (V, 3).

        They are in world RAS+ mm, and stop at the edge of the mask ``within`` (X, Y, Z), on the
        field's grid like the voxels. Those that are too short are left out.
        """
        from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
        from dipy.tracking.tractogen import generate_tractogram

        chosen = rng.choice(voxels, count)
        seeds = self.field.grid.to_world(chosen + rng.uniform(-0.5, 0.5, chosen.shape))
        weights = self._weights[tuple(chosen.T)].cumsum(axis=1)
        drawn = np.argmax(weights >= rng.random((count, 1)) * weights[:, -1:], axis=1)
        support = self.field.support if within is None else self.field.support * within
        streamlines = generate_tractogram(
            seeds,
            self._axes[drawn],
            ThresholdStoppingCriterion(support.astype(float), 1.0),
            self._parameters,
            self._pmf,
            self.field.grid.affine,
            nbr_threads=thread_count(),
        )
        return [points.astype(np.float32) for points in streamlines]

    def main_direction(self, points: np.ndarray) -> np.ndarray:
        """The axis (P, 3) of the FOD's largest peak at world points, or 0 where it has none."""
        voxels, owner = np.unique(voxel_indices(points, self.field.grid), return_inverse=True)
        weights = self._weights.reshape(-1, _DIRECTIONS)[voxels]
        peaked = np.ptp(weights, axis=1, keepdims=True) > 0
        return (self._directions[weights.argmax(axis=1)] * peaked)[owner]

    def whole_brain(self, count: int, seed: int = 0) -> ArraySequence:
        """Exactly ``count`` streamlines in world millimetres, seeded evenly in white matter."""
        return ArraySequence(islice(self._endless(count, seed), count), buffer_size=16)

    def _endless(self, count: int, seed: int) -> Iterator[np.ndarray]:
        rng = np.random.default_rng(seed)
        voxels = np.argwhere(self.field.white_matter)
        if not len(voxels):
            raise ProcessingError(
                "No streamline can be made: no voxel looks like white matter. "
                "Check the mask, and the FA and FOD maps."
            )
        while True:
            seeds = int(np.clip(count, 1000, _BATCH))
            streamlines = self.track(voxels, seeds, rng)
            if len(streamlines) < seeds / _MAX_SEEDS_PER_STREAMLINE:
                raise ProcessingError(
                    f"Only {len(streamlines)} of {seeds} seeds grew a streamline of {MIN_LENGTH} "
                    "mm. Check the mask, the FOD map and the gradient table."
                )
            count -= len(streamlines)
            yield from streamlines


def probabilistic(field: FibreField) -> Tracker:
    """A tracker that draws each step from the sharpened FOD."""
    return Tracker(field, "prob")


def deterministic(field: FibreField) -> Tracker:
    """A tracker that takes each step along the FOD's maximum within `MAX_ANGLE`."""
    return Tracker(field, "det")


def _step_weights(field: FibreField, directions: np.ndarray) -> np.ndarray:
    """(X, Y, Z, D) weights peak·(FOD / peak)^power, zero where the FOD is below the cutoff."""
    order = harmonics.order_of(field.fod.shape[3])
    basis = harmonics.basis(directions, order).T.astype(np.float32)
    white = field.fod[field.white_matter]
    power = _sharpening(white[:: len(white) // 5000 + 1] @ basis, directions)
    weights = np.zeros((*field.grid.shape, len(directions)))

    def fill(index: int) -> None:
        tissue = field.support[index] > 0
        amplitude = field.fod[index][tissue] @ basis
        peak = amplitude.max(axis=1, keepdims=True).clip(_CUTOFF)
        shape = (amplitude / peak).clip(0.05) ** power
        weights[index][tissue] = np.where(amplitude > _CUTOFF, peak * shape, 0)

    thread_map(fill, range(len(weights)))
    return weights


def _sharpening(amplitude: np.ndarray, directions: np.ndarray) -> float:
    """The power that narrows the strongest FODs (V, D) to `_LOBE_WIDTH`.

    The width of a lobe mostly reflects the order of the fit. From 9 directions it is so great
    that streamlines drawn from the FOD itself wander off their tract within a few centimetres.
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
