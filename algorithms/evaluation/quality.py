"""Metrics of a scan's quality. Masks and regions are (X, Y, Z), on the scan's grid."""

import numpy as np

from ..dwi.noise import noise_level, variance_lost_to_resampling
from ..dwi.scan import Scan
from ..dwi.tensor import Tensor, tensor_volumes

#: mm²/s. Free water at body temperature has 3e-3. The margin for noise and pulsation was chosen by
#: hand.
MAX_DIFFUSIVITY = 4e-3
#: mm²/s. Voxels above this MD are mostly fluid. Chosen by hand, and the same as the tissue of
#: docs/validation.md.
TISSUE_DIFFUSIVITY = 1.2e-3
#: In an infant, the limit is this multiple of the brain's lower quartile. Chosen by hand.
_WET_TISSUE = 1.4
#: Tissue above this percentile of FA counts as white matter. Chosen by hand.
_WHITE_MATTER_PERCENTILE = 75


def white_matter(tensor: Tensor) -> np.ndarray:
    """A mask (X, Y, Z) of the quarter of the tissue with the highest FA.

    Blur would defeat a fixed limit on FA.
    """
    wet = _WET_TISSUE * np.percentile(tensor.md[tensor.s0 > 0], 25)
    tissue = (tensor.md > 0) & (tensor.md < max(TISSUE_DIFFUSIVITY, wet))
    tissue = tissue if tissue.any() else tensor.s0 > 0
    return tissue & (tensor.fa >= np.percentile(tensor.fa[tissue], _WHITE_MATTER_PERCENTILE))


def signal_to_noise(
    scan: Scan, mask: np.ndarray, region: np.ndarray, raw: Scan | None = None
) -> dict[str, float | None]:
    """The SNRs ``snr_b0`` and ``snr_weighted``: the median signal in ``region`` over the noise σ.

    The signals are the mean b0 and the mean weighted volume. σ is estimated within ``mask``
    (X, Y, Z), and both are None if it cannot be. Given the ``raw`` series that the scan was
    resampled from, σ includes the noise that resampling smoothed away.
    """
    sigma = noise_level(scan, mask)
    if sigma and raw:
        sigma = np.sqrt(sigma**2 + variance_lost_to_resampling(raw, scan, mask))
    return {
        name: float(np.median(image[region]) / sigma) if sigma else None
        for name, image in (("snr_b0", scan.mean_b0), ("snr_weighted", scan.mean_weighted))
    }


def fit_residuals(scan: Scan, tensor: Tensor, mask: np.ndarray) -> np.ndarray:
    """Each volume's RMS tensor residual (N,), in percent of the mean b0; NaN if not fitted."""
    predicted = Tensor(tensor.diffusivity[mask], tensor.s0[mask]).predict(scan.gradients)
    scale = scan.mean_b0[mask].mean()
    misfit = ((scan.data[mask] - predicted) / scale).clip(-1, 1)
    residuals = 100 * np.sqrt(np.mean(misfit**2, axis=0))
    return np.where(tensor_volumes(scan.gradients), residuals, np.nan)


def implausible_voxels(tensor: Tensor) -> np.ndarray:
    """A mask (X, Y, Z) of the tensors with a negative eigenvalue, or an MD above 4e-3 mm²/s."""
    return (tensor.eigenvalues[..., 2] < 0) | (tensor.md > MAX_DIFFUSIVITY)
