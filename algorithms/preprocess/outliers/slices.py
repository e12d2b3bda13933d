"""Comparing each slice and volume with what the others predict (Andersson 2016).

Each volume is judged where it was acquired, since aligning it would mix its slices.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...dwi.gradients import Gradients
from ...dwi.grids import Grid
from ...dwi.scan import Scan
from ...numerics.cosines import Cosines
from ...numerics.robust import SD_PER_MAD
from ...numerics.threads import thread_map
from ..flattening import robust_field
from ..prediction import best_noise, leave_one_out, predictable
from .blocks import binned

# These values were chosen on benchmarks/outliers.py.
#: Slices are compared in pixels of about this many mm.
_PIXEL = 6.0
#: A slice has lost signal if it is this many SDs below its prediction, and by at least this log.
_DEVIATIONS, _LEAST_LOSS = 4.0, 0.1
#: The least such log where every volume has its own bias field, and for a volume with no peer.
_LEAST_SHADED_LOSS, _LEAST_LONE_LOSS = 0.25, 0.5
#: Where other volumes predict a slice poorly, this percentile of its pixels must also be darker
#: than in the slices beside it, by this share of the least loss.
_NEARLY_ALL, _ABRUPT = 70, 0.6
#: The least area of brain in a slice that is judged, in mm².
_LEAST_AREA, _LEAST_SHADED_AREA = 900.0, 4000.0
#: The cosines along each axis of a volume's own bias field.
_COSINES = 4
#: A volume is ruined if it lost more than this share of the brain, or if its misfit is this many
#: times that of its peers, and above the least.
_MOST_LOST, _MISFIT_FACTOR, _LEAST_MISFIT = 0.4, 2.2, 0.1


@dataclass(frozen=True, eq=False)
class Findings:
    """The outlier slices and volumes that were found in a scan.

    ``dropped`` (N, slices) marks lost signal, and ``ruined`` gives a clause for each ruined
    volume. ``unpredicted`` (N, slices) marks signal that was lost where no other volume can
    restore it. ``misfit`` (N,) is the RMS difference from the volumes of the same b-value in the
    other slices, as a share of their signal. It is NaN for a volume that has no such peer.
    """

    dropped: np.ndarray
    unpredicted: np.ndarray
    misfit: np.ndarray
    ruined: dict[int, str]
    #: (X, Y, Z, N) on ``grid``: each volume's smooth brightness, relative to its prediction.
    gains: np.ndarray
    grid: Grid


def find_outliers(
    scan: Scan, mask: np.ndarray, voxel_maps: np.ndarray, axis: int, per_volume_bias: bool
) -> Findings:
    """Find the slices across the voxel ``axis`` that lost signal, and the ruined volumes.

    ``per_volume_bias`` allows each volume its own bias field. ``voxel_maps`` (N, 4, 4) take a
    voxel of the ``mask`` to where each volume shows it.
    """
    factors = np.round(_PIXEL / scan.grid.voxel_size)
    factors[axis] = 1
    images, grid = binned(scan.data, scan.grid, factors)
    brain = binned(mask[..., None].astype("f4"), scan.grid, factors)[0][..., 0]
    to_voxels = np.linalg.inv(scan.affine) @ grid.affine
    maps = np.linalg.inv(to_voxels) @ voxel_maps @ to_voxels
    stack = _Stack(images.clip(1e-3 * images.mean()), brain, maps, grid, axis, per_volume_bias)
    for group in scan.gradients.groups.values():
        if len(group) > 1:
            stack.judge(group, scan.gradients)
    for group in scan.gradients.groups.values():
        if len(group) == 1:
            stack.judge_alone(int(group[0]), scan.gradients)
    ruined = _ruined(stack, scan.gradients)
    known = predictable(scan.gradients)[:, None]
    return Findings(
        stack.dropped & known, stack.dropped & ~known, stack.misfit, ruined, stack.gains, grid
    )


class _Stack:
    """The working state of the search for lost slices: a scan's binned volumes, and the findings.

    ``images`` (X, Y, Z, N) lie on ``grid``, with slices across the voxel ``axis``. ``maps``
    (N, 4, 4) take a voxel of the volume fraction ``brain`` (X, Y, Z) to where each volume shows
    it. ``per_volume_bias`` allows each volume its own bias field.
    """

    def __init__(
        self,
        images: np.ndarray,
        brain: np.ndarray,
        maps: np.ndarray,
        grid: Grid,
        axis: int,
        per_volume_bias: bool,
    ) -> None:
        self.images = images
        self.brain = brain
        self.maps = maps
        self.per_volume_bias = per_volume_bias
        self.in_plane = tuple(other for other in range(3) if other != axis)
        area = _LEAST_SHADED_AREA if per_volume_bias else _LEAST_AREA
        self.least_pixels = area / grid.voxel_size[list(self.in_plane)].prod()
        self.dropped = np.zeros((len(maps), grid.shape[axis]), bool)
        self.misfit = np.full(len(maps), np.nan)
        self.lost = np.zeros(len(maps))
        self.gains = np.ones_like(images)

    def judge(self, group: np.ndarray, gradients: Gradients) -> None:
        """Mark the lost slices in a ``group`` of volumes of one b-value, and record their misfit.

        ``group`` holds their indices. Each is compared with the group's median, which a damaged
        peer cannot move, and then, given enough directions, with a prediction from the other
        directions.
        """
        aligned = np.stack(thread_map(lambda v: self._aligned(self.images[..., v], v), group), -1)
        # Two volumes have no majority, and the brighter one has lost nothing.
        typical = np.median(aligned, axis=-1) if len(group) > 2 else aligned.max(axis=-1)
        expected = thread_map(lambda volume: self._acquired(typical, volume), group)
        within = thread_map(self._brain_in, group)
        self._flag(group, expected, within, fit_gains=True)
        if gradients[group].direction_count > 1 and not gradients[group].determines_tensor:
            # So few directions cannot tell a loss from a tract that runs along one of them.
            for volume in group:
                self._keep_abrupt(volume, _LEAST_SHADED_LOSS, sides=2)
        if not self.per_volume_bias and gradients[group].determines_tensor and len(group) > 7:
            logs = np.log(
                np.stack(thread_map(self._mended, zip(group, expected, strict=True)), axis=-1)
            )
            directions = gradients.directions[group]
            samples = logs[self.brain > 0.9]
            noise = best_noise(directions, samples[:: len(samples) // 2000 + 1])
            predicted = np.exp(logs @ leave_one_out(directions, noise).T.astype("f4"))
            closer = thread_map(
                lambda i: self._acquired(predicted[..., i], group[i]), range(len(group))
            )
            self._flag(group, closer, within, fit_gains=False)
        for volume, image, inside in zip(group, expected, within, strict=True):
            intact = inside & ~self._on_slices(self.dropped[volume])
            self.lost[volume] = 1 - intact.sum() / max(inside.sum(), 1)
            if intact.any():
                errors = (self.images[..., volume] / self.gains[..., volume] - image)[intact]
                self.misfit[volume] = np.sqrt(np.mean(errors**2)) / image[intact].mean()

    def judge_alone(self, volume: int, gradients: Gradients) -> None:
        """Mark the lost slices of a volume with no peer, such as a single b0.

        It is judged by its ratio to the volumes of the nearest b-value.
        """
        others = [group for group in gradients.groups.values() if volume not in group]
        group = min(others, key=lambda g: abs(gradients.bvals[g[0]] - gradients.bvals[volume]))
        aligned = [self._aligned(self.images[..., other], other) for other in group[:9]]
        ratio = self.images[..., volume] / self._acquired(np.median(aligned, axis=0), volume)
        inside = self._brain_in(volume)
        judged = inside.sum(axis=self.in_plane) >= self.least_pixels
        if judged.any():
            # The lower quartile is tissue, however much fluid a slice has.
            planes = np.moveaxis(np.where(inside, np.log(ratio), np.nan), self.in_plane, (1, 2))
            levels = np.nanpercentile(planes[judged], 35, axis=(1, 2))
            self.dropped[volume, judged] = levels < np.median(levels) - _LEAST_LONE_LOSS
            # Wide sulci and large lesions change that ratio too, but never darken a b0.
            self._keep_abrupt(volume, _LEAST_LONE_LOSS, sides=1 if gradients.is_b0[volume] else 2)
            self.lost[volume] = np.mean(
                np.broadcast_to(self._on_slices(self.dropped[volume]), inside.shape)[inside]
            )

    def _keep_abrupt(self, volume: int, least: float, sides: int) -> None:
        """Unmark a volume's lost slices, unless they are abruptly darker than their neighbours.

        Most of a slice's pixels must be darker than in the nearest intact slice on each side, by
        60% of ``least``, a difference of log signal. At least ``sides`` (1 or 2) such neighbours
        must exist.
        """
        logs, inside = (
            np.moveaxis(each, self.in_plane, (1, 2))
            for each in (np.log(self.images[..., volume]), self._brain_in(volume))
        )
        intact = np.flatnonzero(~self.dropped[volume])
        for index in np.flatnonzero(self.dropped[volume]):
            changes = [
                np.percentile((logs[index] - logs[other])[both], _NEARLY_ALL)
                for other in (*intact[intact < index][-1:], *intact[intact > index][:1])
                if (both := inside[index] & inside[other]).sum() >= self.least_pixels / 2
            ]
            self.dropped[volume, index] = len(changes) >= sides and max(changes) < -_ABRUPT * least

    def _flag(
        self,
        group: np.ndarray,
        expected: list[np.ndarray],
        within: list[np.ndarray],
        fit_gains: bool,
    ) -> None:
        def profile(index: int) -> np.ndarray:
            image, inside = self.images[..., group[index]], within[index]
            if fit_gains:
                self.gains[..., group[index]] = self._gain(image, expected[index], inside)
            sums = [
                np.sum(each * inside, axis=self.in_plane)
                for each in (image / self.gains[..., group[index]], expected[index])
            ]
            judged = inside.sum(axis=self.in_plane) >= self.least_pixels
            return np.log(np.divide(sums[0], sums[1], out=np.ones(len(judged)), where=judged))

        deviations = np.array(thread_map(profile, range(len(group))))
        if not (judged := deviations != 0).any():
            return
        spread = SD_PER_MAD * np.median(np.abs(deviations[judged]))
        if len(group) > 5:
            # Small slices, and those of one strong tract, vary more.
            by_slice = SD_PER_MAD * np.median(np.abs(deviations), axis=0)
            spread = np.maximum(
                spread, np.maximum(by_slice, ndimage.uniform_filter1d(by_slice, 3))
            )
        least = _LEAST_SHADED_LOSS if self.per_volume_bias or len(group) < 6 else _LEAST_LOSS
        self.dropped[group] = deviations < -np.maximum(_DEVIATIONS * spread, least)

    def _gain(self, image: np.ndarray, expected: np.ndarray, inside: np.ndarray) -> np.ndarray:
        if not inside.any():
            return np.ones_like(image)
        log_ratio = np.log(image / expected)
        if self.per_volume_bias:
            return np.exp(robust_field(Cosines.on(image.shape, _COSINES), log_ratio, inside))
        sums = [np.sum(each * inside, axis=self.in_plane) for each in (image, expected)]
        judged = sums[1] > 0.2 * sums[1].max()
        # Lost slices pull the median down.
        return np.full_like(image, np.percentile(sums[0][judged] / sums[1][judged], 60))

    def _mended(self, pair: tuple[int, np.ndarray]) -> np.ndarray:
        """A volume (X, Y, Z) aligned to the mask, without its gain, and with lost slices filled.

        ``pair`` is the volume's index, and its expected image as acquired, which fills those
        slices.
        """
        volume, expected = pair
        image = self.images[..., volume] / self.gains[..., volume]
        return self._aligned(
            np.where(self._on_slices(self.dropped[volume]), expected, image), volume
        )

    def _brain_in(self, volume: int) -> np.ndarray:
        """The brain's mask (X, Y, Z) in the pose in which the volume of this index was acquired.

        Voxels that are only partly brain, or partly out of view, are left out.
        """
        inverse = np.linalg.inv(self.maps[volume])
        return ndimage.affine_transform(self.brain, inverse, order=1, mode="grid-constant") > 0.9

    def _aligned(self, image: np.ndarray, volume: int) -> np.ndarray:
        return ndimage.affine_transform(image, self.maps[volume], order=1, mode="nearest")

    def _acquired(self, image: np.ndarray, volume: int) -> np.ndarray:
        inverse = np.linalg.inv(self.maps[volume])
        return ndimage.affine_transform(image, inverse, order=1, mode="nearest")

    def _on_slices(self, values: np.ndarray) -> np.ndarray:
        return np.expand_dims(values, self.in_plane)


def _ruined(stack: _Stack, gradients: Gradients) -> dict[int, str]:
    found = {}
    for group in gradients.groups.values():
        misfits = stack.misfit[group]
        # Among three, the median is one of them, whose misfit says nothing.
        usual = np.nanmedian(misfits) if len(group) > 2 else np.inf
        for volume, misfit in zip(group.tolist(), misfits, strict=True):
            if stack.lost[volume] > _MOST_LOST:
                found[volume] = f"it lost its signal in {stack.lost[volume]:.0%} of the brain"
            elif misfit > max(_MISFIT_FACTOR * usual, _LEAST_MISFIT):
                times = misfit / max(usual, 0.01)
                found[volume] = f"it differs from the others {times:.1f} times as much as they do"
    return found
