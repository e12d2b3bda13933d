"""The field from a gradient-echo field map (Jezzard and Balaban 1995)."""

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.restoration import unwrap_phase

from ...dwi.grids import Grid, transform_points
from ...dwi.sampling import sample
from ...errors import ProcessingError, warn
from ...numerics.splines import interpolate
from ..motion.between import move_between
from .distortion import Distortion, unfolded
from .echo_planar import EchoPlanarImage
from .sources import FieldMapFiles

# These values were chosen by hand.
#: The phase is trusted where the magnitude is above this share of the head's median.
_SIGNAL = 0.25
#: Without a magnitude, it is trusted where its neighbours agree this well.
_COHERENCE = 0.7
#: The Gaussian's σ in mm within the head, and beyond it.
_SMOOTHING, _OUTER_SMOOTHING = 1.5, 6.0
#: The widest range of a head's field, at up to 7 T.
_MOST_HERTZ = 2000.0
#: The map must cover this share of the brain to be used, and this much to go without a warning.
_LEAST_COVERAGE, _GOOD_COVERAGE = 0.5, 0.9
_INNER = (slice(1, -1),) * 3


def fit_field_map(own: EchoPlanarImage, files: FieldMapFiles, mask: np.ndarray) -> Distortion:
    """The distortion of ``own``, whose encoding is wholly known, with a rough mask (X, Y, Z)."""
    hertz, trusted, magnitude, grid = read_field(files)
    per_hertz, points = own.encoding.voxels_per_hertz, own.grid.points()
    assert per_hertz is not None
    covered = sample(trusted, grid, points[mask]).mean()
    if covered < _GOOD_COVERAGE:
        cause = f"The field map {files.images[0].name} covers {covered:.0%} of the brain."
        if covered < _LEAST_COVERAGE:
            raise ProcessingError(f"{cause} Link the right one, or pass --susceptibility none.")
        warn(f"{cause} Elsewhere the field was extrapolated, and the distortion may remain.")

    def distortion(move: np.ndarray) -> Distortion:
        voxels = np.moveaxis(grid.to_voxels(transform_points(move, points)), -1, 0)
        shift = unfolded(per_hertz * interpolate(hertz, voxels), own.encoding.axis)
        return Distortion(shift, own.grid, own.encoding)

    if magnitude is None:
        warn(
            f"The field map {files.images[0].name} has no magnitude image, so the head was taken "
            "not to have moved between it and the scan."
        )
        return distortion(np.eye(4))
    nearly = distortion(np.eye(4)).undo(own.image)
    return distortion(move_between(nearly, own.grid, mask, magnitude, grid, same_contrast=False))


def read_field(files: FieldMapFiles) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, Grid]:
    """The smoothed field (X, Y, Z) in Hz, where it was measured, any magnitude, and their grid."""
    values, magnitude, grid = files.read()
    if magnitude is not None:
        head = magnitude[magnitude >= threshold_otsu(magnitude.ravel())]
        trusted = magnitude > _SIGNAL * np.median(head)
    elif files.echo_gap:
        trusted = np.abs(ndimage.uniform_filter(np.exp(1j * values))) > _COHERENCE
    else:
        trusted = np.ones(grid.shape, bool)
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
    if files.echo_gap:
        # The unwrapper takes the image's faces in a random order, so they are kept empty.
        masked = np.ma.array(np.pad(values, 1), mask=~np.pad(trusted, 1))
        turns = unwrap_phase(masked, rng=0).filled(0)[_INNER] / (2 * np.pi)
        # Whole turns cannot be measured, and the scanner is tuned to the head.
        if np.ptp(np.percentile(turns[trusted], [2, 98])) > _MOST_HERTZ * abs(files.echo_gap):
            raise ProcessingError(
                f"The phase of {files.images[0].name} unwraps to a field that no head has. Check "
                "it and its echo times, or pass --susceptibility none."
            )
        values = (turns - np.round(np.median(turns[trusted]))) / files.echo_gap
    return _smoothed(values, trusted, grid), trusted, magnitude, grid


def _smoothed(field: np.ndarray, trusted: np.ndarray, grid: Grid) -> np.ndarray:
    """Without spikes and noise, and continued smoothly beyond where it is trusted."""
    nearest = ndimage.distance_transform_edt(~trusted, grid.voxel_size, False, True)
    field = ndimage.median_filter(field[*nearest].astype(np.float32), 3, mode="nearest")
    outer = ndimage.gaussian_filter(field, _OUTER_SMOOTHING / grid.voxel_size)
    return ndimage.gaussian_filter(np.where(trusted, field, outer), _SMOOTHING / grid.voxel_size)
