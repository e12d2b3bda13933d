"""The off-resonance field from a gradient-echo field map (Jezzard and Balaban 1995)."""

from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.restoration import unwrap_phase

from ...dwi.grids import Grid, transform_points
from ...dwi.sampling import sample
from ...errors import ProcessingError, warn
from ...numerics.splines import interpolate
from .distortion import Distortion, unfolded
from .echo_planar import EchoPlanarImage
from .magnitude import MagnitudeFit, MagnitudeMatch
from .sources import FieldMapFiles

# These values were chosen by hand.
#: The phase is trusted where the magnitude is above this share of the head's median.
_SIGNAL = 0.25
#: Without a magnitude, it is trusted where its neighbours agree this well.
_COHERENCE = 0.7
#: The Gaussian's σ in mm within the head, and beyond it.
_SMOOTHING, _OUTER_SMOOTHING = 1.5, 6.0
#: In mm. Across thicker slices, a true peak of the field is only one voxel wide.
_THICK = 6.0
#: A map in Hz is wrapped if this many neighbours differ by the second share of its whole range.
_LEAST_LEAPS, _LEAP = 10, 0.8
#: The widest range of a head's field, at up to 7 T.
_MOST_HERTZ = 2000.0
#: The map must cover this share of the brain to be used, and this much to go without a warning.
_LEAST_COVERAGE, _GOOD_COVERAGE = 0.5, 0.9
# These were chosen on benchmarks/field_checks.py.
#: Another correction counts with this many times the information, and this many mm off.
_CLEARLY_BETTER, _LEAST_ERROR = 1.005, 1.2
#: Beyond these ratios of the best strength to the stated one, half or twice that fits better.
_RIGHT_RATIOS = (0.75, 1.55)
#: A strength that is off by more than this is nearer to 2π than to any readout time.
_UNIT_RATIO = 4.3
_INNER = (slice(1, -1),) * 3


def fit_field_map(
    own: EchoPlanarImage, files: FieldMapFiles, mask: np.ndarray
) -> Distortion | None:
    """The susceptibility distortion of the b0 image ``own``, from a gradient-echo field map.

    The b0's phase-encoding axis, polarity and readout time must be known, and ``mask`` (X, Y, Z)
    is its rough brain. The result is None, with a warning, if the map's magnitude image shows that
    the correction would do more harm than good.
    """
    hertz, trusted, magnitude, grid = read_field(files)
    per_hertz = own.encoding.voxels_per_hertz
    points = own.grid.points()
    assert per_hertz is not None
    covered = sample(trusted, grid, points[mask]).mean()
    if covered < _GOOD_COVERAGE:
        cause = f"The field map {files.images[0].name} covers {covered:.0%} of the brain."
        if covered < _LEAST_COVERAGE:
            raise ProcessingError(f"{cause} Link the right one, or pass --susceptibility none.")
        warn(f"{cause} Elsewhere the field was extrapolated, and the distortion may remain.")

    axis = own.encoding.axis
    move = np.eye(4)
    if magnitude is None:
        warn(
            f"The field map {files.images[0].name} has no magnitude image, so it could not be "
            "checked, and the head was taken not to have moved between it and the scan."
        )
    else:
        match = MagnitudeMatch(own, mask, hertz, magnitude, grid)
        stated = match.fit(axis, per_hertz * own.grid.voxel_size[axis])
        if not _helps(stated, match, files):
            return None
        move = stated.move
    voxels = np.moveaxis(grid.to_voxels(transform_points(move, points)), -1, 0)
    return Distortion(
        unfolded(per_hertz * interpolate(hertz, voxels), axis), own.grid, own.encoding
    )


def _helps(stated: MagnitudeFit, match: MagnitudeMatch, files: FieldMapFiles) -> bool:
    """Whether the field map's correction, as its metadata state it, is better than none.

    ``stated`` is the b0's fit to the map's magnitude image under those metadata, and ``match``
    fits the alternatives. Warns if another axis, sign or strength is far better.
    """
    best = max(map(match.fit, range(3)), key=lambda fit: fit.information)
    along = best.axis == stated.axis
    ratio = best.strength / stated.strength
    apart = best.strength - stated.strength if along else np.hypot(best.strength, stated.strength)
    if (
        best.information < _CLEARLY_BETTER * stated.information
        or abs(apart) * match.reach < _LEAST_ERROR
        or (along and _RIGHT_RATIOS[0] < ratio < _RIGHT_RATIOS[1])
    ):
        return True
    helps = along and ratio > 0.5
    name = files.images[0].name
    scale = f"the map's {'EchoTime1 and EchoTime2' if files.echo_gap else 'Units'}"
    if abs(best.strength) * match.reach < _LEAST_ERROR / 2 and abs(ratio) > 1 / _UNIT_RATIO:
        found, entry = "with hardly any correction", "The map may be of another session or shim"
    elif not along:
        found = f"when corrected along {'ijk'[best.axis]}, and not {'ijk'[stated.axis]}"
        entry = "The axis in the scan's PhaseEncodingDirection is probably wrong"
    elif ratio < 0:
        found = "with the other polarity"
        entry = (
            "The sign of the scan's PhaseEncodingDirection is probably wrong, or else the map's"
        )
    else:
        found = f"at {ratio:.2g} times the strength"
        entry = f"The scan's TotalReadoutTime is probably wrong, or else {scale}"
        if not 1 / _UNIT_RATIO < ratio < _UNIT_RATIO:
            entry = f"Check {scale}, and then the scan's TotalReadoutTime"
    outcome = "corrected only in part" if ratio > 1 else "overcorrected"
    warn(
        f"The distortion was {outcome if helps else 'not corrected'}. The b0 fits the magnitude "
        f"image of {name} better {found}. {entry}."
    )
    return helps


def read_field(files: FieldMapFiles) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, Grid]:
    """Read a gradient-echo field map as an unwrapped, smoothed field (X, Y, Z) in Hz.

    Also gives the mask (X, Y, Z) of where the field was reliably measured, the magnitude image or
    None, and their grid. Beyond that mask the field is extrapolated.
    """
    values, magnitude, grid = files.read()
    trusted = np.ones(grid.shape, bool)
    gap = files.echo_gap
    if magnitude is not None:
        head = magnitude[magnitude >= threshold_otsu(magnitude.ravel())]
        trusted = magnitude > _SIGNAL * np.median(head)
    if not gap and (period := _period(values, trusted, files.period)):
        values, gap = 2 * np.pi * values / period, 1 / period
    if gap and magnitude is None:
        trusted = np.abs(ndimage.uniform_filter(np.exp(1j * values))) > _COHERENCE
    # A masked map is zero beyond its mask.
    if values.any():
        trusted &= ndimage.binary_closing(values != 0, border_value=1) | (values != 0)
    labels, count = ndimage.label(ndimage.binary_opening(np.pad(trusted, 1, "edge"))[_INNER])
    if not count:
        raise ProcessingError(
            f"The field map {files.images[0].name} shows no head. Check it, or pass "
            "--susceptibility none."
        )
    trusted = labels == np.bincount(labels[labels > 0]).argmax()
    if gap:
        values = _unwrapped(values, trusted, gap, files.images[0])
    return _smoothed(values, trusted, grid), trusted, magnitude, grid


def _period(hertz: np.ndarray, trusted: np.ndarray, stated: float | None) -> float | None:
    """The period in Hz at which a field map (X, Y, Z) wraps, as GE's do, or None if it does not.

    It is the ``stated`` period if the values fit within that, or else twice their largest
    magnitude. A wrap shows as leaps of nearly a period between neighbours in the mask ``trusted``.
    """
    span = 2 * float(np.abs(hertz).max())
    period = stated if stated and span <= 1.02 * stated else span
    within = np.where(trusted, hertz, np.nan)
    leaps = sum(np.sum(np.abs(np.diff(within, axis=axis)) > _LEAP * period) for axis in range(3))
    return period if leaps >= _LEAST_LEAPS else None


def _unwrapped(phase: np.ndarray, trusted: np.ndarray, seconds: float, path: Path) -> np.ndarray:
    """The field (X, Y, Z) in Hz, by unwrapping a phase in radians gained over ``seconds``.

    Only the mask ``trusted`` (X, Y, Z) is unwrapped. Raises `ProcessingError`, which names
    ``path``, if the field's range is too wide for a head.
    """
    # The unwrapper takes the image's faces in a random order, so they are kept empty.
    masked = np.ma.array(np.pad(phase, 1), mask=~np.pad(trusted, 1))
    turns = unwrap_phase(masked, rng=0).filled(0)[_INNER] / (2 * np.pi)
    if np.ptp(np.percentile(turns[trusted], [2, 98])) > _MOST_HERTZ * abs(seconds):
        raise ProcessingError(
            f"The phase of {path.name} unwraps to a field that no head has. Check it and its echo "
            "times, or pass --susceptibility none."
        )
    # Whole turns cannot be measured, and the scanner is tuned to the head.
    return (turns - np.round(np.median(turns[trusted]))) / seconds


def _smoothed(field: np.ndarray, trusted: np.ndarray, grid: Grid) -> np.ndarray:
    """A field (X, Y, Z) without spikes and noise, continued smoothly beyond ``trusted`` voxels."""
    nearest = ndimage.distance_transform_edt(~trusted, grid.voxel_size, False, True)
    window = np.where(grid.voxel_size > _THICK, 1, 3)
    field = ndimage.median_filter(field[*nearest].astype(np.float32), window, mode="nearest")
    outer = ndimage.gaussian_filter(field, _OUTER_SMOOTHING / grid.voxel_size)
    return ndimage.gaussian_filter(np.where(trusted, field, outer), _SMOOTHING / grid.voxel_size)
