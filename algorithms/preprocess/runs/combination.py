"""One series from the runs of a session. Each volume is still interpolated only once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ...dwi.gradients import Gradients
from ...dwi.grids import Grid, transform_points
from ...dwi.sampling import resample
from ...dwi.scan import Scan
from ...errors import ProcessingError, warn
from ...numerics.splines import interpolate
from ..motion.between import move_between
from ..motion.correction import Motion
from ..prediction import best_noise, prediction_weights
from ..resampling import Sources, resample_series
from ..susceptibility.distortion import Distortion
from ..susceptibility.opposites import Judge

# These values were chosen by hand.
#: Two runs' weights go as this power of their Jacobians, each of which counts up to 1.
_WEIGHT_POWER = 2
#: Runs must correlate this well in their b0 to be combined.
_SAME_HEAD = 0.5
#: A run must show this share of the first one's brain.
_LEAST_OVERLAP = 0.1


@dataclass(frozen=True, eq=False)
class Run:
    """One acquisition of a session's diffusion series, uncorrected, with the means to correct it.

    It holds a rough brain ``mask`` (X, Y, Z), the estimated head ``motion``, and any
    susceptibility ``distortion``.
    """

    name: str
    scan: Scan
    mask: np.ndarray
    motion: Motion
    distortion: Distortion | None = None

    def corrected(self) -> Scan:
        """The run's scan without its motion and distortion, on its own grid."""
        if self.distortion is None:
            return self.motion.apply(self.scan)
        data = resample_series(self.scan.data, self.sources)
        return replace(self.scan, data=data, gradients=self.gradients)

    @property
    def gradients(self) -> Gradients:
        """The run's gradient table, with its directions rotated for the head's motion."""
        return self.scan.gradients.rotated(self.motion.rotation_matrices.swapaxes(1, 2))

    @cached_property
    def mean_b0(self) -> np.ndarray:
        """The run's mean b0 image (X, Y, Z), corrected for motion and distortion."""
        b0 = self.scan.gradients.is_b0
        only = replace(self, scan=self.scan.select(b0), motion=self.motion.select(b0))
        return only.corrected().mean_b0

    def sources(self, volume: int) -> Sources:
        """The voxel coordinates (3, X, Y, Z) and Jacobian that resample one volume of the run.

        They undo its motion and any susceptibility distortion, into the pose of the run's first
        b0.
        """
        moved = self._moved(volume)
        return self.distortion.added_to(moved) if self.distortion else moved

    @cached_property
    def _moved(self) -> Callable[[int], Sources]:
        return self.motion.sources()


@dataclass(frozen=True, eq=False)
class Combination:
    """Several runs joined in one ``scan``, with each run's intensity factor and rigid move.

    A move (4, 4) leads from the reference run's world to the run's own, in RAS+ mm.
    """

    scan: Scan
    factors: list[float]
    moves: list[np.ndarray]


def combine(runs: Sequence[Run], reference: Run) -> Combination:
    """Join the runs' volumes in their order, on the grid and intensity scale of the reference.

    Where distortion compresses a run more than another, or it has no data, its volumes are mixed
    with what the best run predicts. For two opposite runs of one gradient table, each pair's mean
    is thus weighted by the squares of their Jacobians, each capped at 1.
    """
    grid = reference.scan.grid
    placed = [_placed(run, reference) for run in runs]
    scans, weights, factors, moves = zip(*placed, strict=True)
    volumes = []
    complete = np.ones(grid.shape, bool)
    for index in range(len(runs)):
        data, whole = _supported(index, scans, weights, reference.mask)
        volumes.append(data)
        complete &= whole
    if (lost := 1 - complete[reference.mask].mean()) > 0.01:
        warn(
            f"{lost:.0%} of the brain is missing from all runs of one b-value, and is blank in "
            "the combined scan. Process the runs apart to keep it."
        )
    data = np.concatenate(volumes, axis=-1) * complete[..., None]
    table = Gradients.joined([scan.gradients for scan in scans])
    scan = replace(reference.scan, data=data, gradients=table)
    return Combination(scan, list(factors), list(moves))


def warn_of_opposite_runs(runs: Sequence[Run], reference: Run, slice_axis: int) -> None:
    """Warn of each run whose b0 is still distorted the opposite way to the reference's."""
    grid = reference.scan.grid
    for run in runs:
        if run is not reference and not (run.distortion and reference.distortion):
            image = resample(run.mean_b0, run.scan.grid, grid, 1)
            judge = Judge(grid, reference.mask & (image > 0), slice_axis)
            if judge.opposite(reference.mean_b0, image):
                warn(
                    f"{run.name} and {reference.name} look like opposite phase encodings, and "
                    "were combined uncorrected, which blurs every map. Let --susceptibility "
                    "correct them, by their right PhaseEncodingDirection, or leave out "
                    "--combine-runs."
                )


def _placed(run: Run, reference: Run) -> tuple[Scan, np.ndarray, float, np.ndarray]:
    """A corrected run, resampled to the reference's grid and intensity scale.

    Also gives its weight (X, Y, Z), which falls from 1 where distortion compressed it and is 0 out
    of its view; the factor that scaled its intensities; and the rigid transform (4, 4) from the
    reference's world to its own, in RAS+ mm.
    """
    grid = reference.scan.grid
    own = run.scan.grid
    mask = reference.mask
    jacobian = run.distortion.jacobian if run.distortion else np.ones(own.shape, np.float32)
    weight = ndimage.gaussian_filter(jacobian, 0.7).clip(0.02, 1) ** _WEIGHT_POWER
    if run is reference:
        return run.corrected(), weight, 1.0, np.eye(4)
    if _in_view(own, grid.points()[mask]).mean() < _LEAST_OVERLAP:
        raise _mismatch(run, reference, "it lies elsewhere in the scanner")
    move = move_between(reference.mean_b0, grid, mask, run.mean_b0, own, same_contrast=True)
    points = transform_points(move, grid.points())
    voxels = np.moveaxis(own.to_voxels(points), -1, 0).astype("f4")
    seen = _in_view(own, points)
    theirs, ours = interpolate(run.mean_b0, voxels)[mask & seen], reference.mean_b0[mask & seen]
    if not (score := np.corrcoef(theirs, ours)[0, 1]) >= _SAME_HEAD:
        raise _mismatch(run, reference, f"their aligned b0 images correlate at only {score:.2f}")
    factor = float(ours.mean() / theirs.mean())
    unmoved = Sources.unmoved(own.shape).voxels

    def sources(volume: int) -> Sources:
        moved, modulation = run.sources(volume)
        shifts = [interpolate(shift, voxels) for shift in moved - unmoved]
        modulation = interpolate(np.broadcast_to(modulation, own.shape), voxels)
        return Sources(voxels + shifts, factor * modulation)

    data = resample_series(run.scan.data, sources, grid.shape)
    scan = Scan(data, grid.affine, run.gradients.rotated(move[:3, :3].T))
    return scan, seen * interpolate(weight, voxels), factor, move


def _supported(
    index: int, scans: Sequence[Scan], weights: Sequence[np.ndarray], brain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The volumes (X, Y, Z, N) of run ``index``, mixed with what the locally best run predicts.

    ``scans`` are all runs on one grid, and ``weights`` (X, Y, Z) say how reliable each is. The
    prediction is tuned within the mask ``brain``. Also gives the mask (X, Y, Z) of where each of
    the run's b-values has data from some run.
    """
    scan, own = scans[index], weights[index]
    data = scan.data.copy()
    whole = np.ones(own.shape, bool)
    for b_value, group in scan.gradients.groups.items():
        peers = [other.gradients.group_near(b_value) for other in scans]
        offers = np.array([w * (len(peer) > 0) for w, peer in zip(weights, peers, strict=True)])
        best = offers.max(axis=0)
        chosen = offers.argmax(axis=0)
        share = (best - own) / (best + own).clip(1e-12)
        whole &= best > 0
        for other in np.unique(chosen[share > 1e-3]):
            where = (chosen == other) & (share > 1e-3)
            predicted = _predicted(
                scans[other].select(peers[other]), where, brain, scan.gradients.directions[group]
            )
            values = data[where]
            values[:, group] += share[where, None] * (predicted - values[:, group])
            data[where] = values
    return data, whole


def _predicted(
    shell: Scan, where: np.ndarray, brain: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """A shell's signal (V, W) along ``wanted`` directions (W, 3), in the mask ``where``.

    It is predicted by a Gaussian process on the log signal, whose noise variance is chosen within
    the mask ``brain``.
    """
    known = shell.gradients.directions
    floor = 1e-3 * shell.data.mean()
    samples = np.log(shell.data[brain][::50].clip(floor))
    noise = best_noise(known, samples) if len(known) > 2 else 1.0
    return np.exp(
        np.log(shell.data[where].clip(floor)) @ prediction_weights(known, wanted, noise).T
    )


def _in_view(grid: Grid, points: np.ndarray) -> np.ndarray:
    voxels = grid.to_voxels(points)
    return np.all((voxels >= -0.5) & (voxels <= np.array(grid.shape) - 0.5), axis=-1)


def _mismatch(run: Run, reference: Run, cause: str) -> ProcessingError:
    return ProcessingError(
        f"{run.name} cannot be combined with {reference.name}: {cause}. Check that both show the "
        "same head, or leave out --combine-runs."
    )
