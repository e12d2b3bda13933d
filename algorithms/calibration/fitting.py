"""Smooth gains and b-value errors from phantoms.

A volume's excess log signal is g − b·D·(Υ − 1). That is linear in the two fields, which are sums
of cosines under a prior of smoothness. The priors' sizes are learned from the phantoms, so a
faultless scanner is left alone.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ..dwi.gradients import Gradients
from ..dwi.grids import Grid
from ..errors import InputError, warn
from ..numerics.cosines import Cosines
from .model import (
    SEQUENCE,
    Calibration,
    protocol_difference,
    same_b_value,
    same_direction,
    serial_number,
)
from .phantom import Phantom

# These values were chosen by hand. benchmarks/calibration.py measures the result.
#: The side of the fields' voxels in mm, the cosines along each axis, and the margin around them.
_SPACING, _COSINES, _MARGIN = 8.0, 8, 0.15
#: The prior's variance falls as (1 + k²·ℓ²)^−p, with ℓ in mm.
_LENGTH, _DECAY = 25.0, 5
#: Two weightings b·D separate the faults if one is this many times the other.
_SEPARATION = 1.4
#: This many neighbouring points count as one observation, since the signal was smoothed.
_POINTS_PER_OBSERVATION = 1.5
#: Only this many of the smoothest products of cosines are fitted, in this many rounds.
_TERMS, _ROUNDS = 250, 6
#: A residual above this RMS, and this many times the noise, means that the phantom is not uniform.
_MOST_RESIDUAL, _RESIDUAL_OVER_NOISE = 0.03, 1.7
_B_SCALE_RANGE = (0.5, 2.0)


def fit_calibration(phantoms: Sequence[Phantom]) -> Calibration:
    """From scans of one scanner and protocol, at any diffusivities, b-values and places."""
    first = phantoms[0]
    _check_alike(phantoms)
    grid, table = _bore(phantoms), Gradients.joined([phantom.table for phantom in phantoms])
    excesses, precisions, covered = zip(
        *(phantom.excess(grid) for phantom in phantoms), strict=True
    )
    excess, precision = np.concatenate(excesses, axis=-1), np.concatenate(precisions, axis=-1)
    weighting = np.concatenate([each.table.bvals * each.diffusivity for each in phantoms])
    along = same_direction(table, table)
    repeats = along & same_b_value(table, table)
    entries, cosines, fields = (
        np.unique(repeats.argmax(axis=1)),
        Cosines.on(grid.shape, _COSINES, _MARGIN),
        [],
    )
    separated, doubt = np.zeros(len(entries), bool), 0.0
    for index, entry in enumerate(entries):
        # Other b-values serve only if they must, since their gain may differ.
        options = [rows for rows in (repeats[entry], along[entry]) if _separates(weighting[rows])]
        separated[index], used = bool(options), (options or [repeats[entry]])[0]
        slopes = np.array([np.ones(used.sum()), -weighting[used]])[: 1 + separated[index]]
        found, residual = _smooth_fit(cosines, excess[..., used], precision[..., used], slopes)
        fields.append([found[0], 1 + found[1] if separated[index] else np.ones(grid.shape)])
        doubt = max(doubt, residual)
    if doubt:
        warn(
            f"Smooth faults leave {doubt:.0%} of the phantom's signal unexplained. It may not be "
            "uniform, or the liquid may have moved, and the calibration is then wrong."
        )
    log_gain, b_scale = np.moveaxis(np.array(fields, np.float32), 0, -1)
    serials = {serial_number(phantom.sidecar) for phantom in phantoms} - {None}
    return Calibration(
        grid,
        table[entries],
        log_gain,
        b_scale.clip(*_B_SCALE_RANGE),
        separated,
        np.any(covered, axis=0),
        first.scan.grid.voxel_size,
        [phantom.diffusivity for phantom in phantoms],
        {key: first.sidecar[key] for key in SEQUENCE if key in first.sidecar}
        | ({"DeviceSerialNumber": serials.pop()} if serials else {}),
    )


def _check_alike(phantoms: Sequence[Phantom]) -> None:
    first, remedy = phantoms[0], "Calibrate each scanner and each protocol apart"
    serial = next(filter(None, (serial_number(phantom.sidecar) for phantom in phantoms)), None)
    for phantom in phantoms:
        if serial_number(phantom.sidecar) not in (None, serial):
            raise InputError(phantom.source, f"it is from another scanner than {serial}", remedy)
        sizes = first.scan.grid.voxel_size, phantom.scan.grid.voxel_size
        if why := protocol_difference(sizes[0], first.sidecar, sizes[1], phantom.sidecar):
            raise InputError(phantom.source, f"it is unlike {first.source.name}: {why}", remedy)


def _separates(weightings: np.ndarray) -> bool:
    return bool(weightings.max() >= _SEPARATION * weightings.min())


def _bore(phantoms: Sequence[Phantom]) -> Grid:
    """A grid along the magnet's axes that holds all the fields of view."""
    ends = np.indices((2, 2, 2)).reshape(3, 8).T
    corners = np.vstack(
        [each.scan.grid.to_world(ends * each.scan.grid.shape - 0.5) for each in phantoms]
    )
    shape = np.ceil(np.ptp(corners, axis=0) / _SPACING).astype(int) + 1
    middle = (corners.min(axis=0) + corners.max(axis=0)) / 2
    return Grid.centred(tuple(shape.tolist()), _SPACING).shifted(middle)


def _smooth_fit(
    cosines: Cosines, images: np.ndarray, precision: np.ndarray, slopes: np.ndarray
) -> tuple[list[np.ndarray], float]:
    """F fields with image n ≈ Σ slopes[f, n]·field f, and the RMS residual if doubtful, or 0.

    The noise and each field's prior variance follow MacKay's evidence updates.
    """
    weights = precision / _POINTS_PER_OBSERVATION
    normal = np.block([[cosines.gram(weights @ (a * b)) for b in slopes] for a in slopes])
    right = np.concatenate([cosines.project((weights * images) @ slope) for slope in slopes])
    shape = (1 + _LENGTH**2 * cosines.squared_wavenumbers(np.full(3, _SPACING))) ** -_DECAY
    shape /= cosines.mean_squares
    kept = np.argsort(-shape, kind="stable")[:_TERMS]
    kept = np.r_[0, kept[kept > 0]]
    both = (kept + len(shape) * np.arange(len(slopes))[:, None]).ravel()
    normal, right, full, shape = (
        normal[np.ix_(both, both)],
        right[both],
        np.zeros((len(slopes), len(shape))),
        shape[kept],
    )
    noise, sizes = _fine_variance(images, precision), np.full(len(slopes), 0.003)
    for _ in range(_ROUNDS):
        prior = np.outer(sizes, shape)
        # The mean has a wide prior of its own: it is well determined, and the commonest fault.
        prior[:, 0] = 1.0
        roots = np.sqrt(prior.ravel())
        inverse = linalg.inv(np.eye(len(roots)) + normal * np.outer(roots, roots) / noise)
        solution = (roots * (inverse @ (roots * right)) / noise).reshape(prior.shape)
        determined = (1 - inverse.diagonal()).reshape(prior.shape)[:, 1:].sum(axis=1)
        sizes = (np.sum((solution**2 / shape)[:, 1:], axis=1) / determined.clip(1e-6)).clip(1e-12)
    full[:, kept] = solution
    fields = [cosines.field(coefficients) for coefficients in full]
    squares = (images - np.stack(fields, axis=-1) @ slopes) ** 2
    residual = np.sqrt(np.average(squares, weights=precision))
    over_noise = np.sqrt(np.mean((precision * squares)[precision > 0]) / noise)
    return fields, float(residual) * bool(
        residual > _MOST_RESIDUAL and over_noise > _RESIDUAL_OVER_NOISE
    )


def _fine_variance(images: np.ndarray, precision: np.ndarray) -> float:
    """The noise's variance at unit precision, from second differences."""
    least = np.minimum(np.minimum(precision[2:], precision[:-2]), precision[1:-1])
    scaled = (np.diff(images, 2, axis=0) * np.sqrt(least))[least > 0]
    return max(float(np.median(scaled**2)) / 0.455 / 6 * _POINTS_PER_OBSERVATION, 1e-7)
