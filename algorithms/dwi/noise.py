"""The noise level of a scan, from the misfit of the tensor model to its redundant volumes."""

import numpy as np
from scipy import linalg, ndimage, special

from ..errors import warn
from .grids import bounding_box
from .scan import Scan
from .tensor import design_matrix, tensor_volumes

# These values were chosen by hand.
#: Fine detail is the departure from the mean of this many acquired voxels along each axis.
_WINDOW = 5
#: The most voxels that are fitted.
_SAMPLES = 5000
#: The σ, in acquired voxels, of the two Gaussians between which a region's noise is measured.
_BAND = (1.2, 2.4)
#: For a scan whose noise cannot be measured.
_ASSUMED_SNR = 20.0


def relative_noise(scan: Scan, mask: np.ndarray, level: float) -> float:
    """The SD of a scan's noise within a brain mask (X, Y, Z), divided by a signal ``level``.

    If no volume is redundant, it warns and assumes an SNR of 20.
    """
    if (sigma := noise_level(scan, mask)) is not None:
        return sigma / level
    warn(f"With no redundant volume to measure noise by, an SNR of {_ASSUMED_SNR:g} was assumed.")
    return 1 / _ASSUMED_SNR


def noise_level(scan: Scan, mask: np.ndarray) -> float | None:
    """The noise's standard deviation in signal units, or None if no volume is redundant.

    It is the median misfit of the tensor model to the fine detail of the log signal, in the inner
    half of the tissue that is brightest under weighting. Bias fields leave that detail alone.
    Interpolation and denoising lower it; uncorrected motion raises it.
    """
    used = tensor_volumes(scan.gradients)
    design = design_matrix(scan.gradients[used])
    if not scan.gradients.direction_count:
        # A trace image has no direction, but is weighted all the same.
        design[:, 0] = -scan.gradients.bvals[used] / 1000
    degrees_of_freedom = len(design) - np.linalg.matrix_rank(design, tol=1e-6)
    if degrees_of_freedom == 0:
        return None
    box = bounding_box(mask)
    signal = np.maximum(scan.data[box][..., used], 1e-4 * scan.data.max())
    inner = _interior(scan, mask[box])
    weighted = scan.mean_weighted[box]
    voxels = np.argwhere(inner & (weighted >= np.median(weighted[inner])))
    chosen = tuple(voxels[:: len(voxels) // _SAMPLES + 1].T)

    log_signal = np.log(signal)
    smooth = ndimage.uniform_filter(log_signal, (*_window(scan), 1))[chosen].astype(float)
    detail = log_signal[chosen] - smooth
    weights = np.exp(smooth + detail @ (design @ np.linalg.pinv(design, rtol=1e-6)))
    system = weights[..., None] * design
    target = (weights * detail)[..., None]
    misfit = np.sum((target - system @ (np.linalg.pinv(system, rtol=1e-6) @ target)) ** 2, (1, 2))
    return float(
        np.sqrt(np.median(misfit) / special.chdtri(degrees_of_freedom, 0.5) / (1 - _WINDOW**-3))
    )


def variance_lost_to_resampling(raw: Scan, aligned: Scan, mask: np.ndarray) -> float:
    """The noise variance that resampling ``raw`` to ``aligned`` removed, in squared signal units.

    It is the fall in the variance of the weighted volumes' fine detail, in the flattest quarter of
    the brain ``mask`` (X, Y, Z), where anatomy has little detail to lose.
    """
    box = bounding_box(mask)
    weighted = ~raw.gradients.is_b0
    inner = _interior(raw, mask[box])
    level = aligned.mean_weighted[box].astype(float)
    mean, square = (ndimage.uniform_filter(level**power, _window(raw)) for power in (1, 2))
    unevenness = square / mean.clip(1e-30) ** 2
    inner = inner & (unevenness <= np.percentile(unevenness[inner], 25))

    def variance(scan: Scan) -> float:
        data = scan.data[box][..., weighted]
        detail = (data - ndimage.uniform_filter(data, (*_window(raw), 1)))[inner]
        return float(np.median(detail**2) / special.chdtri(1, 0.5))

    return max(variance(raw) - variance(aligned), 0.0)


def _window(scan: Scan) -> list[int]:
    """The sides (3,) of a filter about 5 acquired voxels wide, in odd counts of stored voxels."""
    voxels = _WINDOW * scan.acquired_voxel_size / scan.grid.voxel_size
    return (voxels.round().astype(int) // 2 * 2 + 1).tolist()


def _interior(scan: Scan, mask: np.ndarray) -> np.ndarray:
    """The mask without its outer two acquired voxels, unless nothing would be left."""
    inner = ndimage.binary_erosion(mask, iterations=min(_window(scan)) // 2)
    return inner if inner.any() else mask


def noise_density(scan: Scan, mask: np.ndarray) -> float | None:
    """The noise SD of a region's mean signal, times the root of the region's volume in mm³.

    For independent voxels that is σ·√(voxel volume). Filters, zero-filling and interpolation lower
    σ but not this. It is measured within the brain ``mask`` (X, Y, Z), on the band-passed misfit
    of the tensor model in the less anisotropic half of the tissue. It is None if no volume is
    redundant. The scan must not have been denoised.
    """
    used = tensor_volumes(scan.gradients)
    design = design_matrix(scan.gradients[used])
    misfits = linalg.null_space(design.T, rcond=1e-6).astype(np.float32)
    if not misfits.size:
        return None
    box = bounding_box(mask)
    data, weighted = scan.data[box][..., used], scan.mean_weighted[box]
    inner = _interior(scan, mask[box])
    widths = np.outer(_BAND, scan.acquired_voxel_size / scan.grid.voxel_size)

    def smoothed(image: np.ndarray, width: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(image, width, axes=(0, 1, 2))

    def band(image: np.ndarray) -> np.ndarray:
        return smoothed(image, widths[0]) - smoothed(image, widths[1])

    local = smoothed(data, widths[0]).clip(1e-4 * scan.data.max())
    inner = inner & (weighted >= np.percentile(weighted[inner], 25))
    tensors = np.log(local[inner]) @ np.linalg.pinv(design, rtol=1e-6)[:6].T
    tensors[:, [0, 3, 5]] -= tensors[:, [0, 3, 5]].mean(axis=1, keepdims=True)
    anisotropy = np.sum(tensors**2, axis=1)
    calm = anisotropy <= np.median(anisotropy)
    log_signal = np.log(np.maximum(data, 0.25 * local))
    misfit = band(log_signal @ misfits * mask[box][..., None])[inner][calm]
    # The noise of a log is σ / S.
    misfit /= np.sqrt(local[inner][calm] ** -2 @ misfits**2)
    impulse = np.zeros(2 * np.ceil(4 * widths[1]).astype(int) + 1)
    impulse[*np.array(impulse.shape) // 2] = 1
    variance = np.median(misfit**2) / special.chdtri(1, 0.5) / np.sum(band(impulse) ** 2)
    return float(np.sqrt(variance * scan.grid.voxel_volume))
