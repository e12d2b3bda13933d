"""Gains and b-value errors from phantoms.

A volume's excess log signal is g − b·D·(Υ − 1), which is linear in the log gain g and in the
factor Υ on its b-value. A large phantom gives both as smooth fields, and a vial as two numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..dwi.gradients import Gradients
from ..dwi.grids import Grid
from ..errors import InputError
from .fields import SPACING, fine_variance, reined_in, smooth_fit
from .model import (
    SEQUENCE,
    Calibration,
    all_as_gain,
    protocol_difference,
    same_b_value,
    same_direction,
    serial_number,
)
from .phantom import VIAL_SHAPE, Phantom, Reading, weakly_weighted

# These values were chosen by hand. benchmarks/calibration.py measures the result.
#: Two weightings b·D separate the faults if one is this many times the other, and this much more.
_SEPARATION, _LEAST_WEIGHTING = 1.4, 0.25
#: Different directions give one error of all b-values, if its standard error is below this.
_SHARED_ERROR = 0.02
#: A smaller log gain is no evidence of a fault, where it is borrowed or comes from a vial.
_LEAST_GAIN = 0.01
#: The share by which the imaging gradients may change a low b-value.
_CROSS_TERMS = 0.25
#: A residual above this RMS, and this many times the noise, means that the phantom is not uniform.
_MOST_RESIDUAL, _RESIDUAL_OVER_NOISE = 0.03, 1.7
#: So does a vial whose parts differ by this log, and by this share of its weighting.
_VIAL_RESIDUAL = 0.08
_B_SCALE_RANGE = (0.5, 2.0)
#: A vial's numbers hold throughout this grid, which is larger than any magnet.
_EVERYWHERE = Grid.centred(VIAL_SHAPE, 1000.0)


@dataclass(frozen=True, eq=False)
class _Faults:
    """A scanner's errors in one weighted volume: its log gain and b-value factor, each (X, Y, Z).

    ``separated`` says whether the phantoms could tell the two apart.
    """

    log_gain: np.ndarray
    b_scale: np.ndarray
    separated: bool

    def excess(self, weighting: float) -> np.ndarray:
        return self.log_gain - weighting * (self.b_scale - 1)


def checked_fit(grid: Grid, readings: Sequence[Reading]) -> Calibration:
    """Fit a scanner's gains and b-value errors to phantoms, and check that each is uniform.

    ``readings`` hold each phantom's log(S/S0) + b·D on ``grid``, in the magnet's frame. Raises
    `InputError` if the fit leaves too much of one unexplained.
    """
    calibration = fit_readings(grid, readings)
    for reading in readings:
        _check_uniform(reading, calibration)
    return calibration


def read_phantoms(phantoms: Sequence[Phantom]) -> tuple[Grid, list[Reading]]:
    """A grid in the magnet's frame, and each phantom's excess log signal log(S/S0) + b·D on it.

    If any is a vial, all are measured as vials, on a nominal 2×2×2 grid. Raises `InputError` if
    they are of different scanners or protocols.
    """
    _check_alike(phantoms)
    if any(phantom.is_vial for phantom in phantoms):
        return _EVERYWHERE, [phantom.as_vial() for phantom in phantoms]
    grid = _bore(phantoms)
    return grid, [phantom.on_grid(grid) for phantom in phantoms]


def fit_readings(grid: Grid, readings: Sequence[Reading]) -> Calibration:
    """Fit a scanner's log gain and b-value factor, for each weighted volume, to its phantoms.

    ``readings`` hold each phantom's log(S/S0) + b·D on ``grid``, in the magnet's frame. Large
    phantoms give smooth fields, and vials one gain and one factor for all places and volumes.
    """
    phantoms = [reading.phantom for reading in readings]
    volumes = _Volumes(readings)
    first = phantoms[0]
    known = [phantom.diffusivity for phantom in phantoms]
    if grid is _EVERYWHERE:
        one, assumed = volumes.global_faults()
        faults = [one] * len(volumes.entries)
    else:
        faults = volumes.smooth_faults()
        assumed = []
        if not all(each.separated for each in faults):
            assumed.append(all_as_gain(known) if volumes.diffuses else _GAIN_ALONE)
        elif not any(np.ptp(each.b_scale) for each in faults):
            assumed.append(_SHADING_AS_GAIN)
    if lost := volumes.lost_shells:
        assumed.append(
            f"At b={', '.join(map(str, lost))} the liquid lies in the noise, so those volumes "
            "are given the faults of the others."
        )
    serials = {serial_number(phantom.sidecar) for phantom in phantoms} - {None}
    return Calibration(
        grid,
        volumes.table[volumes.entries],
        np.stack([each.log_gain for each in faults], axis=-1).astype(np.float32),
        np.stack([each.b_scale for each in faults], axis=-1).clip(*_B_SCALE_RANGE).astype("f4"),
        np.array([each.separated for each in faults]),
        volumes.covered,
        first.scan.grid.voxel_size,
        known,
        {key: first.sidecar[key] for key in SEQUENCE if key in first.sidecar}
        | ({"DeviceSerialNumber": serials.pop()} if serials else {}),
        " ".join(assumed) or None,
    )


_GAIN_ALONE = (
    "A liquid that hardly diffuses gives the gain alone, so the b-values are taken to be right."
)
_NO_GAIN = "It shows no gain, so all was taken as one factor on the b-values."
_ONE_WEIGHTING = (
    "One weighting cannot tell a gain from an error of the b-values, so all was taken as one "
    "factor on those. If the scanner has a gain, tissue and lesions keep part of their error."
)
_SHADING_AS_GAIN = (
    "The b-values have one error for all places, so what varies in space was taken as gain. If it "
    "is the gradients' instead, tissue that diffuses less than the liquid is overcorrected."
)


class _Volumes:
    """The measurements of all phantoms' weighted volumes, joined along the volume axis for a fit.

    ``excess`` (X, Y, Z, W) is log(S/S0) + b·D for the W volumes, and ``weighting`` (W,) is b·D.
    ``entries`` are the indices of the first volume of each distinct direction and b-value.
    """

    def __init__(self, readings: Sequence[Reading]) -> None:
        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(reading, name) for reading in readings], axis=-1)

        self.table = Gradients.joined([reading.phantom.table for reading in readings])
        self.excess, self.precision = joined("excess"), joined("precision")
        self.weighting, self.means = joined("weighting"), joined("mean_excess")
        self.measured, self.telling = joined("measured"), joined("telling")
        self.covered = np.any([reading.covered for reading in readings], axis=0)
        self.along = same_direction(self.table, self.table)
        self.repeats = self.along & same_b_value(self.table, self.table)
        self.entries = np.unique(self.repeats.argmax(axis=1))

    @property
    def diffuses(self) -> bool:
        """Whether any phantom's b·D reaches 0.25, enough to show an error of the b-value."""
        return bool(self.weighting.max() >= _LEAST_WEIGHTING)

    @property
    def lost_shells(self) -> list[int]:
        """The b-values in s/mm² at which every phantom's signal lies in the noise."""
        return [b for b, shell in self.table.shells.items() if not self.measured[shell].any()]

    def smooth_faults(self) -> list[_Faults]:
        """Fields (X, Y, Z) of log gain and b-value factor, for each direction and b-value.

        They are fitted to that volume's repeats, or to all volumes of its direction, or else are
        the mean of the other volumes' fields.
        """
        _, error, _, uncertainty = self._line()
        shared = error * max(1 - (2 * uncertainty / (error or 1)) ** 2, 0)
        slope = shared if uncertainty < _SHARED_ERROR else None
        weak = weakly_weighted(self.table)
        fitted = {}
        for entry in self.entries[~weak[self.entries]]:
            own, along = (rows[entry] & self.telling for rows in (self.repeats, self.along))
            # Other b-values serve only if they must, since their gain may differ.
            options = [rows for rows in (own, along) if _separates(self.weighting[rows])]
            if options := options or [rows for rows in (own, along) if rows.any()]:
                fitted[entry] = self._fields(options[0], slope)
        usual = _Faults(
            np.mean([each.log_gain for each in fitted.values()], axis=0),
            np.mean([each.b_scale for each in fitted.values()], axis=0),
            all(each.separated for each in fitted.values()),
        )
        return [
            self._of_weak(entry, usual, slope) if weak[entry] else fitted.get(entry, usual)
            for entry in self.entries
        ]

    def global_faults(self) -> tuple[_Faults, list[str]]:
        """One log gain and one b-value factor for all places and volumes, as fitted to vials.

        The gain is 0 unless the volumes show it. The second result states the fit's assumptions,
        as sentences for the user.
        """
        gain, error, uncertainty, _ = self._line()
        assumed = ["A vial shows one place, so its faults are taken to hold everywhere."]
        x, y, weights = self._points()
        if not self.diffuses:
            gain = np.average(y, weights=weights)
            error = 0.0
            assumed.append(_GAIN_ALONE)
        elif abs(gain) < 2 * _LEAST_GAIN or (len(x) > 2 and abs(gain) < 3 * uncertainty):
            gain = 0.0
            error = -np.sum(weights * x * y) / np.sum(weights * x * x)
            assumed.append(_NO_GAIN if _separates(x) else _ONE_WEIGHTING)
        everywhere = np.ones(VIAL_SHAPE)
        return _Faults(gain * everywhere, (1 + error) * everywhere, self.diffuses), assumed

    def _fields(self, rows: np.ndarray, slope: float | None) -> _Faults:
        """Fit fields (X, Y, Z) of log gain and b-value factor to the volumes in the mask ``rows``.

        If their b·D are too alike to tell the two apart, the factor is 1 + ``slope`` everywhere.
        ``slope`` is the relative error of all b-values, and None, for unknown, counts as 0.
        """
        precision, weighting = self.precision[..., rows], self.weighting[rows]

        def fit(images: np.ndarray, *slopes: np.ndarray) -> list[np.ndarray]:
            fields = smooth_fit(images, precision, np.array(slopes))
            measured = np.asarray(precision.any(axis=-1))
            return [reined_in(each, measured, self.covered) for each in fields]

        if _separates(weighting):
            gain, error = fit(self.excess[..., rows], np.ones_like(weighting), -weighting)
            return _Faults(gain, 1 + error, True)
        (gain,) = fit(self.excess[..., rows] + (slope or 0) * weighting, np.ones_like(weighting))
        return _Faults(gain, np.full(gain.shape, 1 + (slope or 0)), slope is not None)

    def _of_weak(self, entry: int, usual: _Faults, slope: float | None) -> _Faults:
        """The log gain and b-value factor (X, Y, Z) of the low-b volume at index ``entry``.

        It gets its own fit only if that differs clearly from ``usual``, the mean of the other
        volumes', since a gain of 2% at b=100 moves tissue's ADC by 30%. ``slope`` is the relative
        error of all b-values, if that is known.
        """
        rows = self.repeats[entry] & self.measured
        inside = self.precision.any(axis=-1)
        if rows.any():
            own = self._fields(rows, slope)
            weighting = self.weighting[rows].mean()
            departure = _rms((own.excess(weighting) - usual.excess(weighting))[inside])
            if departure > max(_CROSS_TERMS * weighting, _LEAST_GAIN):
                return own
        clear = _rms(usual.log_gain[inside]) > 2 * _LEAST_GAIN
        return _Faults(usual.log_gain * clear, usual.b_scale, usual.separated)

    def _points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each usable volume's b·D, its mean of log(S/S0) + b·D, and its weight, as three vectors.

        Volumes in the noise or of low b-value are left out. The weights follow the signal's power,
        and sum to 1.
        """
        weights = self.precision.sum(axis=(0, 1, 2))[self.telling]
        return self.weighting[self.telling], self.means[self.telling], weights / weights.sum()

    def _line(self) -> tuple[float, float, float, float]:
        """One log gain g and relative b-value error e for all volumes, then their standard errors.

        They are the weighted fit of g − e·b·D to each volume's mean of log(S/S0) + b·D. If the b·D
        are too alike to tell them apart, both are 0, with infinite errors.
        """
        x, y, weights = self._points()
        if not _separates(x):
            return 0.0, 0.0, np.inf, np.inf
        design = np.column_stack([x**0, -x])
        inverse = np.linalg.inv(design.T * weights @ design)
        gain, error = found = inverse @ (design.T * weights @ y)
        misfit = weights @ (y - design @ found) ** 2
        errors = np.sqrt(inverse.diagonal() * (misfit / (len(x) - 2) if len(x) > 2 else np.inf))
        return gain, error, *errors


def _check_alike(phantoms: Sequence[Phantom]) -> None:
    first = phantoms[0]
    remedy = "Calibrate each scanner and each protocol apart"
    serial = next(filter(None, (serial_number(phantom.sidecar) for phantom in phantoms)), None)
    for phantom in phantoms:
        if serial_number(phantom.sidecar) not in (None, serial):
            raise InputError(phantom.source, f"it is from another scanner than {serial}", remedy)
        sizes = first.scan.grid.voxel_size, phantom.scan.grid.voxel_size
        why = protocol_difference(sizes[0], first.sidecar, sizes[1], phantom.sidecar)
        if why := why or _table_difference(first, phantom):
            raise InputError(phantom.source, f"it is unlike {first.source.name}: {why}", remedy)


def _table_difference(first: Phantom, other: Phantom) -> str | None:
    """How two phantoms' gradient tables conflict, as a clause, or None.

    Only the same liquid may be scanned at other b-values, to tell a gain from an error of the
    b-value.
    """
    along = same_direction(first.table, other.table)
    if not (along.any(axis=0).all() and along.any(axis=1).all()):
        return "their gradient tables have different directions"
    same = along & same_b_value(first.table, other.table)
    if same.any(axis=0).all() and same.any(axis=1).all():
        return None
    apart = np.array([first.table.bvals.mean(), other.table.bvals.mean()]) * first.diffusivity
    if np.isclose(first.diffusivity, other.diffusivity, rtol=0.1, atol=0) and _separates(apart):
        return None
    return "their gradient tables have different b-values"


def _check_uniform(reading: Reading, calibration: Calibration) -> None:
    precision = reading.precision * reading.telling
    residual = reading.excess - calibration.excess(reading.phantom.table, reading.weighting)
    if calibration.grid is _EVERYWHERE:
        residual = residual - residual.mean(axis=(0, 1, 2))
        limit = _VIAL_RESIDUAL * max(reading.weighting[reading.telling].mean(), 1)
    else:
        noise = np.sqrt(fine_variance(reading.excess, precision) / precision[precision > 0].mean())
        limit = max(_MOST_RESIDUAL, _RESIDUAL_OVER_NOISE * noise)
    if (left := np.sqrt(np.average(residual**2, weights=precision))) > limit:
        raise InputError(
            reading.phantom.source,
            f"smooth faults leave {left:.0%} of its signal unexplained, so it is not one uniform "
            "liquid at rest, or not of the same scanner as the others",
            "Give a --mask within one liquid, or scan it again once it is still",
        )


def _separates(weightings: np.ndarray) -> bool:
    if not len(weightings):
        return False
    least = weightings.min()
    return bool(weightings.max() >= max(_SEPARATION * least, least + _LEAST_WEIGHTING))


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _bore(phantoms: Sequence[Phantom]) -> Grid:
    """A grid along the magnet's axes that holds all the fields of view."""
    ends = np.indices((2, 2, 2)).reshape(3, 8).T
    corners = np.vstack(
        [each.scan.grid.to_world(ends * each.scan.grid.shape - 0.5) for each in phantoms]
    )
    shape = np.ceil(np.ptp(corners, axis=0) / SPACING).astype(int) + 1
    middle = (corners.min(axis=0) + corners.max(axis=0)) / 2
    return Grid.centred(tuple(shape.tolist()), SPACING).shifted(middle)
