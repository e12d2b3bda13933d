"""How alike two scalar images are within a region."""

import numpy as np
from scipy import ndimage

#: The side in voxels of the windows of LNCC (Olchanyi et al.) and of SSIM (scikit-image's own).
LNCC_WINDOW, SSIM_WINDOW = 10, 7


def image_metrics(
    image: np.ndarray, reference: np.ndarray, region: np.ndarray, data_range: float
) -> dict[str, float]:
    """MAE, LNCC, PSNR in dB and SSIM of two images (X, Y, Z), within a mask on their grid.

    ``data_range`` is the range of values that the measure can take. All are means over the region,
    so the empty background cannot improve them.
    """
    # This loads SciPy's statistics, which only a run with a reference should wait for.
    from skimage.metrics import peak_signal_noise_ratio, structural_similarity

    image, reference = (np.where(region, values, 0).astype(float) for values in (image, reference))
    with np.errstate(divide="ignore"):
        psnr = peak_signal_noise_ratio(reference[region], image[region], data_range=data_range)
    # The margin lets a thin slab hold a window.
    padded = [np.pad(values, SSIM_WINDOW // 2) for values in (reference, image, region)]
    ssim = structural_similarity(
        *padded[:2], win_size=SSIM_WINDOW, data_range=data_range, full=True
    )[1]
    return {
        "mae": float(np.abs(image - reference)[region].mean()),
        "lncc": lncc(image, reference, region),
        "psnr": float(psnr),
        "ssim": float(ssim[padded[2]].mean()),
    }


def lncc(image: np.ndarray, reference: np.ndarray, region: np.ndarray) -> float:
    """The local normalised cross-correlation of two images (X, Y, Z), averaged over a mask.

    Each window is a cube of 10 voxels a side. It holds only the voxels of ``region``, since the
    brain's outline alone would correlate. A window in which the reference is flat does not count.
    """

    def local_sum(values: np.ndarray) -> np.ndarray:
        inside = np.where(region, values, 0).astype(float)
        return ndimage.uniform_filter(inside, LNCC_WINDOW, mode="constant")[region]

    a, b = (values - values[region].mean(dtype=float) for values in (image, reference))
    share = local_sum(region)
    mean_a, mean_b, aa, bb, ab = (local_sum(v) / share for v in (a, b, a * a, b * b, a * b))
    floor = 1e-10 * np.mean(np.square(reference[region], dtype=float))
    variance_a = np.maximum(aa - mean_a**2, floor)
    variance_b = bb - mean_b**2
    if not (varied := variance_b > floor).any():
        return np.nan
    return float(
        np.mean((ab - mean_a * mean_b)[varied] / np.sqrt((variance_a * variance_b)[varied]))
    )
