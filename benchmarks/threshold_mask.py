"""A baseline for the mask network: thresholds and morphology.

Brain tissue is the only large thing that is bright in the weighted volumes: the eyes are dark
there, and the scalp is thin. Fluid around the tissue is then added from the b0. All distances
are in millimetres, so the result does not depend on the grid.
"""

from itertools import product

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from ulfdmri.algorithms.dwi.grids import bounding_box
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.errors import ProcessingError, warn

_SMOOTHING = 1.2
#: Half the thickness of the thickest bridge to the scalp or orbits that is cut.
_BRIDGE_RADIUS = 6.0
_FLUID_RIM = 4.0
_SULCUS_RADIUS = 6.0
#: Tissue starts this far from the background's level toward the brain's.
_TISSUE_LEVEL = 0.35
#: Millilitres, from a preterm infant's brain to a very large adult's.
_PLAUSIBLE_VOLUME = (150, 2200)
_LEAST_VOLUME = 2
_NO_BRAIN = (
    "No brain was found: nothing in the weighted volumes is both bright and thick. "
    "Check that the image shows a head, and that its voxel size is right."
)


def brain_mask(scan: Scan) -> np.ndarray:
    """The brain with its ventricles and sulci, without scalp and eyes: (X, Y, Z) bool."""
    size = scan.grid.voxel_size
    weighted = ndimage.gaussian_filter(scan.mean_weighted, _SMOOTHING / size)
    b0 = ndimage.gaussian_filter(scan.mean_b0, _SMOOTHING / size)

    brain = _core(
        weighted > threshold_otsu(np.minimum(weighted, np.percentile(weighted, 99))), size
    )
    # Tissue stays bright under weighting, and noise is dark in the b0 as well.
    dark = (weighted > 0) & (b0 < 0.25 * np.median(b0[brain]))
    floor = np.median(weighted[dark]) if dark.any() else 0.0
    for _ in range(2):
        level = _smooth_level(weighted, brain)
        brain = _core(weighted > floor + _TISSUE_LEVEL * (level - floor).clip(0), size)

    bright = b0 > 0.8 * np.median(b0[brain]) * level / np.median(level[brain])
    brain |= _dilate(brain, _FLUID_RIM, size) & bright
    brain = _fill(_largest(_close(brain, _SULCUS_RADIUS, size)))

    volume = brain.sum() * scan.grid.voxel_volume / 1000
    if volume < _LEAST_VOLUME:
        raise ProcessingError(_NO_BRAIN)
    if not _PLAUSIBLE_VOLUME[0] < volume < _PLAUSIBLE_VOLUME[1]:
        warn(f"The brain mask holds {volume:.0f} ml, unlike a human brain. Check its outline.")
    return brain


def _core(tissue: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The largest body of tissue, cut loose from whatever hangs on by a thin bridge."""
    deep = ~_dilate(~ndimage.binary_fill_holes(tissue), _BRIDGE_RADIUS, size)
    if not deep.any():
        raise ProcessingError(_NO_BRAIN)
    return _largest(tissue & _dilate(_largest(deep), _BRIDGE_RADIUS + size.min(), size))


def _smooth_level(image: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """The brain's brightness as the exponential of a quadratic, which follows coil shading."""
    axes = np.ogrid[tuple(slice(-1, 1, length * 1j) for length in image.shape)]
    powers = [power for power in product(range(3), repeat=3) if sum(power) <= 2]
    terms = [axes[0] ** i * axes[1] ** j * axes[2] ** k for i, j, k in powers]
    design = np.stack([term[brain] for term in terms], axis=1)
    weights = np.linalg.lstsq(design, np.log(image[brain]), rcond=None)[0]
    fit = np.tensordot(weights, terms, axes=1)
    return np.exp(fit.clip(fit[brain].min(), fit[brain].max()))


def _dilate(mask: np.ndarray, radius: float, size: np.ndarray) -> np.ndarray:
    grown = np.zeros_like(mask)
    if mask.any():
        box = bounding_box(mask, int(radius / size.min()) + 1)
        grown[box] = ndimage.distance_transform_edt(~mask[box], sampling=size) <= radius + 1e-3
    return grown


def _close(mask: np.ndarray, radius: float, size: np.ndarray) -> np.ndarray:
    margin = int(radius / size.min()) + 2
    closed = ~_dilate(~_dilate(np.pad(mask, margin), radius, size), radius, size)
    return closed[(slice(margin, -margin),) * 3]


def _largest(mask: np.ndarray) -> np.ndarray:
    labels, _ = ndimage.label(mask)
    return labels == np.bincount(labels[mask]).argmax()


def _fill(mask: np.ndarray) -> np.ndarray:
    """Fill holes, those too that open onto a face where the field of view cuts the brain."""
    mask = mask.copy()
    for axis, end in product(range(3), (0, -1)):
        face = np.moveaxis(mask, axis, 0)[end]
        face |= ndimage.binary_fill_holes(face)
    return ndimage.binary_fill_holes(mask)
