"""Aligning volumes at one scale: within a shell, and between shells."""

import numpy as np
from scipy import ndimage

from ...numerics.threads import thread_map
from .contrast import contrast_features, predicted
from .lattice import Warp
from .level import Level
from .polynomials import Polynomials
from .solver import Solution, initial_variances, learned_variances, solve

# These values were chosen by hand. benchmarks/motion.py measures the result.
#: Limits on the Gauss-Newton steps at one scale.
_MOST_STEPS, _MOST_RIGID_STEPS = 12, 30
#: Iteration ends once no step moves the brain by more than this share of the lattice's spacing.
_TOLERANCE = 0.01
#: Neighbouring residuals are alike, so this many points count as one observation.
_POINTS_PER_OBSERVATION = 8.0
#: A residual of this many local standard deviations has half the weight.
_OUTLIER = 3.0
#: Residual variance is pooled over this many points, and raised by this share of its median.
_POOL, _FLOOR = 1.0, 0.3
#: Between contrasts, the depth in points of the brain's rim, and the weight that it keeps.
_RIM_DEPTH, _RIM_WEIGHT = 2, 0.05
#: The degree of the bias field that is divided out of both contrasts.
_BIAS_DEGREE = 2
#: Bounds on the bias field between two contrasts.
_BIAS_RANGE = (0.3, 3)
#: In a weighted image, tissue is brighter than this share of the mean around it.
_TISSUE_LEVEL = 0.5
#: What anatomy alone adds to an offset between contrasts, in spacings: 0.5 mm for an adult.
_CONTRAST_ERROR = 0.15


def align_within(
    level: Level, warps: dict[int, Warp], deform: bool
) -> tuple[dict[int, Warp], np.ndarray | None]:
    """Align the volumes of a shell to their mean, which stays in place, and give their new warps.

    ``warps`` are by volume index, and stay rigid unless ``deform``. Also gives the learned prior
    variances (3, K) in mm² of their distortions' K polynomial coefficients per axis, or None if
    they are rigid.
    """
    variances = initial_variances(level.lattice) if deform else None
    if len(warps) == 1:
        return warps, variances
    for _ in range(_MOST_STEPS if deform else _MOST_RIGID_STEPS):
        solutions = _steps_toward_mean(level, warps, variances)
        steps = np.array([solution.step for solution in solutions])
        steps -= steps.mean(axis=0)
        warps = {key: warps[key].updated(step) for key, step in zip(warps, steps, strict=True)}
        if deform:
            variances = learned_variances(level.lattice, list(warps.values()), solutions)
        if all(_negligible(level, step) for step in steps):
            break
    return warps, variances


def offset_between(
    level: Level,
    moving: dict[int, Warp],
    fixed: dict[int, Warp],
    variances: np.ndarray | None,
    trust_rim: bool,
) -> Warp:
    """The warp that aligns the mean of the ``moving`` volumes to that of the ``fixed`` ones.

    The two differ in contrast, and each is given as warps by volume index. ``variances`` (3, K) in
    mm² are the prior of the result's distortion coefficients, and None makes it rigid. Unless
    ``trust_rim``, the brain's rim counts little. It guides large moves, but misleads by over half
    a millimetre, since the fluid around the brain shows only in a b0 and is thickest at the top.
    """
    (image, inside), (reference, seen) = level.mean(moving), level.mean(fixed)
    lattice = level.lattice
    inside = inside * seen
    flat = np.ones_like(image)
    shared_bias = Polynomials(lattice.coordinates, _BIAS_DEGREE).bias_field(
        image, flat, flat * level.brain
    )
    shared_bias = shared_bias.clip(0.2 * image[level.brain].mean() + 1e-12)
    image = image / shared_bias
    features = contrast_features(reference / shared_bias)
    if not trust_rim:
        inside[~_interior(level.brain & (image > _TISSUE_LEVEL))] *= _RIM_WEIGHT

    moved = lattice.interpolator(image, level.compared)
    warp = Warp.identity(len(lattice.polynomials.powers))
    bias = flat
    for _ in range(_MOST_RIGID_STEPS if trust_rim else _MOST_STEPS):
        image = moved(warp)
        model = predicted(features, image / bias, inside)
        bias = level.bias_basis.bias_field(image, model, inside).clip(*_BIAS_RANGE)
        residual = image - bias * model
        weights = inside * _weights(residual, _local_variance(level, residual**2))
        derivatives = lattice.gradient(bias * model)
        step = solve(lattice, residual, derivatives, weights, warp.distortion, variances).step
        warp = warp.updated(step)
        if _negligible(level, step):
            break
    return warp


def shrink_offset(level: Level, shell: dict[int, Warp], fixed: dict[int, Warp]) -> dict[int, Warp]:
    """A shell's warps, with their mean pose shrunk toward the fixed volumes' by its uncertainty.

    Both are given as warps by volume index. A head that lay still within each contrast hardly
    moved between them, so an offset is kept if the scatter of the poses makes it likely, or if it
    is too large to be an error.
    """
    length = level.lattice.region.length
    error = _CONTRAST_ERROR * level.spacing
    own, others = (
        np.array([warp.pose_parameters for warp in each.values()]) for each in (shell, fixed)
    )
    offset = own.mean(axis=0) - others.mean(axis=0)
    scatter = max(length(own.std(axis=0)), length(others.std(axis=0)))
    expected = scatter**2 * (1 / len(own) + 1 / len(others))
    expected += max(length(offset) ** 2 - (2 * error) ** 2, 0)
    shrinkage = error**2 / (error**2 + expected)
    return {volume: warp.updated(-shrinkage * offset) for volume, warp in shell.items()}


def _steps_toward_mean(
    level: Level, warps: dict[int, Warp], variances: np.ndarray | None
) -> list[Solution]:
    views = level.views(warps)
    distortions = [warp.distortion for warp in warps.values()]
    count = len(views)
    mean = np.mean([image for image, _ in views], axis=0)
    biases = thread_map(lambda view: level.bias_basis.bias_field(view[0], mean, view[1]), views)
    residuals = [image - bias * mean for (image, _), bias in zip(views, biases, strict=True)]
    # White matter differs between directions however well they are aligned, so it counts less.
    variance = _local_variance(level, np.square(residuals).sum(axis=0) / (count - 1))

    def step(index: int) -> Solution:
        (image, inside), residual = views[index], residuals[index]
        # Derivatives that shared the volume's own noise would draw it toward half-voxel shifts.
        others = (count * mean - image) / (count - 1)
        derivatives = [biases[index] * derivative for derivative in level.lattice.gradient(others)]
        weights = inside * _weights(residual, variance)
        return solve(level.lattice, residual, derivatives, weights, distortions[index], variances)

    return thread_map(step, range(count))


def _interior(tissue: np.ndarray) -> np.ndarray:
    """The mask (X, Y, Z) of the brain's interior: ``tissue`` with its holes filled, eroded.

    The erosion takes off a rim of two lattice points. Thin scalp in a loose mask is left out too.
    """
    margin = 4
    solid = ndimage.binary_opening(np.pad(tissue, margin, mode="edge"))
    solid = ndimage.binary_fill_holes(ndimage.binary_closing(solid, iterations=2))
    return ndimage.binary_erosion(solid, iterations=_RIM_DEPTH)[(slice(margin, -margin),) * 3]


def _local_variance(level: Level, squares: np.ndarray) -> np.ndarray:
    local = ndimage.gaussian_filter(squares, _POOL)
    return local + _FLOOR * np.median(local[level.brain]) + 1e-8


def _weights(residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Cauchy weights (X, Y, Z) for residuals, which set a dropped slice or a spike aside.

    ``variance`` (X, Y, Z) is the residuals' local variance. A weight is proportional to its
    inverse, and halves at three standard deviations.
    """
    return 1 / (_POINTS_PER_OBSERVATION * (variance + (residual / _OUTLIER) ** 2))


def _negligible(level: Level, step: np.ndarray) -> bool:
    return level.lattice.region.length(step) < _TOLERANCE * level.spacing
