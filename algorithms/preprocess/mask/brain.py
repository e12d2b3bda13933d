"""The brain mask of a scan, in any contrast."""

from itertools import product

import numpy as np
from scipy import ndimage

from ...dwi.grids import bounding_box
from ...dwi.scan import Scan
from ...errors import ProcessingError, warn

#: Millilitres, from a preterm infant's brain to a very large adult's. By judgement.
_PLAUSIBLE_VOLUME = (150, 2200)
#: Millilitres. Anything smaller is a speck. By judgement.
_LEAST_VOLUME = 2
#: No scanner's field of view is this long, in mm. By judgement.
_LONGEST_VIEW = 800
#: A view thinner than this, in mm, holds only part of an adult's brain. By judgement.
_SLAB = 70
#: Tissue is bright from this share of the brain's median weighted signal. It and the next two
#: were chosen on eleven real 3 T scans and ten simulated 64 mT ones.
_BRIGHT = 0.5
#: The scalp lies between these distances in mm, and is dark if less than this share is bright.
_SCALP, _DARK_SCALP = (4, 16), 0.15
#: A pile-up has this share of the brain's median b0, under a blur of this σ in mm too.
_BRIGHT_B0, _SPECK = 0.7, 1.5
#: How far in mm the mask may grow.
_REACH = 12
#: A scan was stripped if the brain is over the first share of what is not blank, and that is under
#: the second of the view. The real stripped scans have 94% and 97%, and the others under 40%.
_STRIPPED, _MOST_KEPT = 0.85, 0.8
#: An infant's brain lies between these ml, and is shorter than these mm. By judgement.
_INFANT, _LONGEST = (150, 900), 160
#: It is magnified to these ml, with these mm around it.
_ADULT, _AROUND = 1300, 30
#: A component is air below this share of the brightest one's weighted signal. Chosen by hand.
_AIR = 0.35
#: A connected component is kept above this share of the largest. Chosen by hand.
_SMALLEST_COMPONENT = 0.2


def brain_mask(scan: Scan) -> np.ndarray:
    """The boolean brain mask (X, Y, Z): with ventricles, sulci and lesions, not scalp or eyes."""
    # PyTorch takes a second to load, which only those who need a mask should pay.
    from .inference import brain_logits

    view = scan.grid.voxel_size * scan.grid.shape
    brain = (
        brain_logits(scan) > 0 if view.max() < _LONGEST_VIEW else np.zeros(scan.grid.shape, bool)
    )
    if brain.any():
        brain = _filled(_with_pile_ups(scan, _magnified(scan, _without_air(scan, brain))))
        brain = _as_stripped(scan, brain)
    volume = brain.sum() * scan.grid.voxel_volume / 1000
    if volume < _LEAST_VOLUME:
        raise ProcessingError(
            "No brain was found. Check that the image shows a head, and that its voxel size is "
            "right."
        )
    if volume > _PLAUSIBLE_VOLUME[1] or (volume < _PLAUSIBLE_VOLUME[0] and view.min() > _SLAB):
        warn(
            f"The brain mask holds {volume:.0f} ml, unlike a human brain. The scan may be too "
            "noisy to show one, or its voxel size may be wrong. Look at the mask's outline.",
            "fail",
        )
    return brain


def _magnified(scan: Scan, brain: np.ndarray) -> np.ndarray:
    """The mask ``brain`` (X, Y, Z), found again at an adult's scale if its size is an infant's.

    The mask network would otherwise take a rim off a small brain. A mask of any other size is
    returned as it is.
    """
    from .inference import brain_logits

    grid = scan.grid
    volume = brain.sum() * grid.voxel_volume / 1000
    lengths = np.ptp(grid.points()[brain], axis=0)
    if not (
        _INFANT[0] < volume < _INFANT[1] and lengths.min() > _SLAB and lengths.max() < _LONGEST
    ):
        return brain
    box = bounding_box(brain, int(_AROUND / grid.voxel_size.min()))
    found = np.zeros_like(brain)
    head = Scan(scan.data[box], grid.cropped(box).affine, scan.gradients)
    found[box] = brain_logits(head, np.cbrt(volume / _ADULT)) > 0
    return _without_air(scan, found) if found.any() else brain


def _as_stripped(scan: Scan, brain: np.ndarray) -> np.ndarray:
    """A mask (X, Y, Z) of the b0's nonzero voxels if the scan is skull-stripped, else ``brain``.

    Holes are filled and specks dropped. A scan counts as stripped if much of its view is blank,
    and the mask ``brain`` fills nearly all the rest.
    """
    kept = _filled(scan.mean_b0 > 0)
    stripped = kept.mean() < _MOST_KEPT and np.sum(brain & kept) > _STRIPPED * kept.sum()
    return _largest(kept) if stripped else brain


def _with_pile_ups(scan: Scan, brain: np.ndarray) -> np.ndarray:
    """The mask (X, Y, Z) with the bright tissue that adjoins the brain, if the scalp is dark.

    Echo-planar distortion piles signal up at the skull's base, which the network takes for fat.
    """
    weighted, b0 = scan.mean_weighted, scan.mean_b0
    distance = ndimage.distance_transform_edt(~brain, scan.grid.voxel_size)
    level = np.median(weighted[brain])
    scalp = (distance > _SCALP[0]) & (distance < _SCALP[1])
    bright = weighted > _BRIGHT * level
    if np.sum(bright & scalp) >= _DARK_SCALP * scalp.sum():
        return brain
    # Fat hardly attenuates. Tissue must do so half as much as the brain does.
    tissue = bright & (2 * weighted < b0 * (1 + level / max(np.median(b0[brain]), level)))
    # A pile-up is bright in the b0 too, and is no speck of noise on a dim scalp.
    smooth = ndimage.gaussian_filter(b0, _SPECK / scan.grid.voxel_size)
    tissue &= np.minimum(b0, smooth) > _BRIGHT_B0 * np.median(b0[brain])
    return ndimage.binary_propagation(brain, mask=brain | tissue & (distance <= _REACH))


def _without_air(scan: Scan, mask: np.ndarray) -> np.ndarray:
    """A mask's large connected components (X, Y, Z), without those that are only noise in the air.

    A component is air if its median weighted signal is far below the brightest one's.
    """
    labels, _ = ndimage.label(mask)
    sizes = np.bincount(labels[mask])
    large = np.flatnonzero(sizes > _SMALLEST_COMPONENT**2 * sizes.max())
    levels = np.array(ndimage.median(scan.mean_weighted, labels, large) if len(large) > 1 else [1])
    return _largest(np.isin(labels, large[levels >= _AIR * levels.max()]))


def _largest(mask: np.ndarray) -> np.ndarray:
    """A mask (X, Y, Z) of the connected components that are over a fifth the size of the largest.

    Several may be kept, as a slab may part the hemispheres.
    """
    labels, _ = ndimage.label(mask)
    sizes = np.bincount(labels[mask])
    return (sizes > _SMALLEST_COMPONENT * sizes.max())[labels]


def _filled(mask: np.ndarray) -> np.ndarray:
    """The mask with its holes filled, those too that open onto a face of the field of view."""
    mask = mask.copy()
    for axis, end in product(range(3), (0, -1)):
        face = np.moveaxis(mask, axis, 0)[end]
        face |= ndimage.binary_fill_holes(face)
    return ndimage.binary_fill_holes(mask)
