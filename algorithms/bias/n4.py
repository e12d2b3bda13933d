"""One bias field for all volumes, from N4 on the mean b0 (Tustison et al. 2010)."""

import numpy as np
from scipy import fft
from scipy.interpolate import BSpline

from ..dwi.sampling import resample, resample_mask
from ..dwi.scan import Scan
from ..errors import ProcessingError
from ..preprocess.flattening import flattening_bias_field

#: The field is smooth, so it is estimated on voxels of this size (mm). Chosen by hand.
RESOLUTION = 7.0
#: Each level's distance between knots (mm), and its iterations. Chosen by hand.
LEVELS = ((100.0, 60), (50.0, 40))
#: ITK's defaults: the bins of the log histogram, the FWHM of the blur that the bias field is
#: taken to give it, and the noise of the Wiener filter that undoes that blur.
_BINS, _FWHM, _WIENER_NOISE = 200, 0.15, 0.01


def n4(scan: Scan, mask: np.ndarray, template: object = None, atlas: object = None) -> np.ndarray:
    """Estimate one bias field (X, Y, Z, 1) for all volumes, by N4 on the mean b0.

    It has a geometric mean of 1 in the mask. ``template`` and ``atlas`` are ignored.
    """
    coarse = scan.grid.with_resolution(RESOLUTION)
    b0 = resample(scan.mean_b0, scan.grid, coarse)
    inside = resample_mask(mask, scan.grid, coarse) & (b0 > 0)
    if not inside.any():
        raise ProcessingError("N4 found no signal inside the brain mask. Check the mask.")
    field = log_bias_field(b0, inside)
    # Far from the brain the spline is unconstrained.
    field = resample(field.clip(field[inside].min(), field[inside].max()), coarse, scan.grid)
    return np.exp(field - field[mask].mean())[..., None]


def n4_and_flattening(
    scan: Scan, mask: np.ndarray, template: object = None, atlas: object = None
) -> np.ndarray:
    """The bias field (X, Y, Z, N): N4's field of the mean b0, times one for each direction.

    A direction's field is the smooth part of its volume's ratio to its shell's geometric mean.
    ``template`` and ``atlas`` are ignored.
    """
    return n4(scan, mask) * flattening_bias_field(scan, mask)


def log_bias_field(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """N4's log bias field (X, Y, Z) of an image on 7 mm voxels (Tustison 2010).

    The image must be positive within ``mask``. With v the log image and f the field, each
    iteration adds to f a B-spline approximation of (v - f) - E[u | v - f], where u is the log
    image without any bias.
    """
    logs = np.log(image[mask].astype(float))
    field, residual = np.zeros((2, *image.shape))
    for spacing, iterations in LEVELS:
        bases = [_spline_basis(length, spacing) for length in image.shape]
        for _ in range(iterations):
            corrected = logs - field[mask]
            residual[mask] = corrected - _sharpened(corrected)
            field += _approximated(residual, mask, bases)
    return field


def _sharpened(values: np.ndarray) -> np.ndarray:
    """N4's sharpening: the expected unbiased log intensity E[u | v] of each value v (V,).

    The histogram of v is taken to be that of u, blurred by a Gaussian.
    """
    width = np.ptp(values) / (_BINS - 1)
    if not width:
        return values
    size = 2 * 2 ** int(np.ceil(np.log2(_BINS)))
    centres = values.min() + width * (np.arange(size) - (size - _BINS) // 2)
    # Each value is shared between its two nearest bins.
    share, below = np.modf((values - centres[0]) / width)
    below = below.astype(int)
    histogram = np.bincount(below, 1 - share, size) + np.bincount(below + 1, share, size)

    gaussian = 0.5 ** (2 * width * size * fft.fftfreq(size) / _FWHM) ** 2
    blur = fft.rfft(gaussian / gaussian.sum()).real

    def filtered(signal: np.ndarray, response: np.ndarray) -> np.ndarray:
        return fft.irfft(fft.rfft(signal) * response)

    sharp = filtered(histogram, blur / (blur**2 + _WIENER_NOISE)).clip(0)
    density = filtered(sharp, blur)
    expected = filtered(sharp * centres, blur) / np.where(density, density, np.inf)
    return np.interp(values, centres, expected)


def _spline_basis(length: int, spacing: float) -> np.ndarray:
    """The cubic B-spline basis (length, splines) along an axis of ``length`` 7 mm voxels.

    The knots lie ``spacing`` mm apart, and cover a whole number of N4's coarsest knot intervals.
    """
    positions = RESOLUTION * (np.arange(length) - (length - 1) / 2)
    coarsest = LEVELS[0][0]
    reach = coarsest * max(np.ceil(np.ptp(positions) / coarsest), 1) / 2
    knots = np.arange(-reach - 3 * spacing, reach + 3.5 * spacing, spacing)
    return BSpline.design_matrix(positions, knots, 3).toarray()


def _approximated(values: np.ndarray, mask: np.ndarray, bases: list[np.ndarray]) -> np.ndarray:
    """The B-spline approximation (X, Y, Z) of Lee et al. (1997) to values that are 0 off the mask.

    ``bases`` holds each axis's splines (voxels, knots). With w the weight of a knot at a voxel,
    the knot gets Σ w³ value / |w|² over Σ w².
    """
    pulls = _contracted(values, [b**3 / np.sum(b**2, axis=1, keepdims=True) for b in bases])
    support = _contracted(mask, [basis**2 for basis in bases])
    return _contracted(pulls / np.where(support, support, np.inf), [basis.T for basis in bases])


def _contracted(volume: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    for matrix in matrices:
        volume = np.tensordot(volume, matrix, axes=(0, 0))
    return volume
