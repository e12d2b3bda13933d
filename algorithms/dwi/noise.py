"""The noise level of a scan, from its redundancy."""

import numpy as np
from scipy import ndimage, special

from ..errors import warn
from .grids import bounding_box
from .scan import Scan
from .tensor import design_matrix, tensor_volumes

_WINDOW = 5
_SAMPLES = 5000
_ASSUMED_SNR = 20.0


def relative_noise(scan: Scan, mask: np.ndarray, level: float) -> float:
    """`noise_level` as a share of a signal level. Warns if it has to be assumed."""
    if (sigma := noise_level(scan, mask)) is not None:
        return sigma / level
    warn(f"With no spare volume to measure noise by, an SNR of {_ASSUMED_SNR:g} was assumed.")
    return 1 / _ASSUMED_SNR


def noise_level(scan: Scan, mask: np.ndarray) -> float | None:
    """The noise's standard deviation in signal units, or None if no volume is redundant.

    It is the median misfit of the tensor model to the fine detail of the log signal, in the inner
    half of the tissue that is brightest under weighting. Smooth gains leave that detail alone.
    Interpolation and denoising lower it; uncorrected motion raises it.
    """
    used = tensor_volumes(scan.gradients)
    design = design_matrix(scan.gradients[used])
    spare = len(design) - np.linalg.matrix_rank(design, tol=1e-6)
    if spare == 0:
        return None
    box = bounding_box(mask)
    signal = np.maximum(scan.data[box][..., used], 1e-4 * scan.data.max())
    inner = ndimage.binary_erosion(mask[box], iterations=2)
    inner = inner if inner.any() else mask[box]
    weighted = scan.mean_weighted[box]
    voxels = np.argwhere(inner & (weighted >= np.median(weighted[inner])))
    chosen = tuple(voxels[:: len(voxels) // _SAMPLES + 1].T)

    log_signal = np.log(signal)
    smooth = ndimage.uniform_filter(log_signal, (_WINDOW,) * 3 + (1,))[chosen].astype(float)
    detail = log_signal[chosen] - smooth
    weights = np.exp(smooth + detail @ (design @ np.linalg.pinv(design, rtol=1e-6)))
    system, target = weights[..., None] * design, (weights * detail)[..., None]
    misfit = np.sum((target - system @ (np.linalg.pinv(system, rtol=1e-6) @ target)) ** 2, (1, 2))
    return float(np.sqrt(np.median(misfit) / special.chdtri(spare, 0.5) / (1 - _WINDOW**-3)))
