"""The share of each voxel that is fluid, from the scan alone, whether fluid is bright or dark.

A voxel's b0 and weighted signals are both linear in that share, which its ADC is not. So it is
read off the line from the tissue around it to the scan's purest fluid, by least squares under
the tissue's own scatter.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .grids import Grid, bounding_box
from .sampling import sample
from .scan import Scan

# These values were chosen on heads that benchmarks/patients.py does not report.
#: The σ in mm of the blur under which voxels are sorted, and of that which gives tissue's level.
_BLUR, _SURROUNDINGS = 2.0, 12.0
#: At first, tissue lies between these multiples of the brain's lower ADC, at this percentile.
_TISSUE_ADC, _PERCENTILE = (0.75, 1.35), 35
#: A share below the first is noise or wet tissue, and one above the second is pure fluid.
_LEAST, _MOST = 0.2, 0.9
#: In mm. Pure fluid is looked for this deep in the brain, away from the dark skull.
_DEPTH = 10.0
#: The purest fluid lies near this percentile. It is pure if it has lost this share of the tissue's
#: signal, since the noise floor hides the rest.
_PUREST, _PURE = 99.7, 0.6
#: Free water's diffusivity in mm²/s, and the fewest voxels that show tissue's scatter.
_WATER, _FEWEST = 3e-3, 10
#: A point counts in a region of tissue by this power of its share of tissue.
_TISSUE_POWER = 4


@dataclass(frozen=True, eq=False)
class Fluid:
    """The cerebrospinal fluid in each voxel of a ``grid``, as two fractions (X, Y, Z).

    ``share`` is the fluid's fraction of the voxel's volume. ``taint`` is the larger of that and
    its fraction of the b0 signal, since a little bright fluid dominates a voxel's diffusivity.
    """

    share: np.ndarray
    taint: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, scan: Scan, mask: np.ndarray) -> "Fluid":
        """Estimate each voxel's fluid fraction from a scan, within a brain mask (X, Y, Z).

        It works best on the grid that was acquired.
        """
        share, brightness = _unmixed(scan, mask)
        signal = share * brightness / (1 + share * (brightness - 1))
        return cls(_firm(share), _firm(np.maximum(share, signal)), scan.grid)

    def tissue_weights(self, points: np.ndarray, counted: np.ndarray | float = 1) -> np.ndarray:
        """Weights (P,) that discount fluid at world points (P, 3) in mm: 1 in tissue, 0 in fluid.

        ``counted``, one number or (P,) from 0 to 1, scales the fluid's fraction at each point, so
        that fluid is ignored where it is 0.
        """
        return (1 - counted * sample(self.taint, self.grid, points)).clip(0) ** _TISSUE_POWER


def fluid_share(scan: Scan, mask: np.ndarray, least: float = _LEAST) -> np.ndarray:
    """Fluid's volume fraction (X, Y, Z) in each voxel of a scan, from 0 to 1.

    It is 0 below the ``least`` share and outside the ``mask``. The scan needs no bias correction.
    """
    return _firm(_unmixed(scan, mask)[0], least)


def _firm(share: np.ndarray, least: float = _LEAST) -> np.ndarray:
    return np.interp(share, [least, _MOST], [0, 1]).astype(np.float32)


def _unmixed(scan: Scan, mask: np.ndarray) -> tuple[np.ndarray, float]:
    """Each voxel's noisy fluid fraction (X, Y, Z), and the b0 of fluid over that of tissue."""
    box = bounding_box(mask, 1)
    result = np.zeros(mask.shape, np.float32)
    grid = scan.grid.cropped(box)
    mask = mask[box]
    b_value, volumes = next(iter(scan.gradients.shells.items()))
    signals = np.stack([scan.mean_b0[box], scan.data[box][..., volumes].mean(axis=-1)])
    signals = signals / signals[:, mask].mean()

    def blurred(images: np.ndarray) -> np.ndarray:
        return _mean_around(images, mask, grid, _BLUR)

    def around(images: np.ndarray, tissue: np.ndarray) -> np.ndarray:
        return _mean_around(images, tissue, grid, _SURROUNDINGS).clip(1e-3)

    decay = -np.diff(np.log(blurred(signals).clip(1e-3)), axis=0)[0]
    low, high = np.percentile(decay[mask], _PERCENTILE) * np.array(_TISSUE_ADC)
    deep = ndimage.distance_transform_edt(mask, grid.voxel_size) > _DEPTH
    deep = deep if deep.any() else mask
    tissue = mask & (decay > low) & (decay < high)
    if tissue.sum() < _FEWEST:
        return result, 1.0
    # Fluid leaves nothing of this signal, however bright it is.
    solid = signals[1:] - np.exp(-b_value * _WATER) * signals[:1]
    lost = smooth = 1 - blurred(solid / around(solid, tissue))[0]
    for _ in range(2):
        top = np.percentile(smooth[deep], _PUREST)
        fluid = deep & (smooth >= top - 0.2 * abs(top))
        relative = signals / around(signals, tissue) - 1
        # An infant's ventricles are too thin to fill a voxel.
        line = relative[:, fluid].mean(axis=1) / np.clip(lost[fluid].mean() / _PURE, 0.1, 1)
        weights = np.linalg.solve(np.cov(relative[:, tissue]) + 1e-4 * np.eye(2), line)
        share = np.tensordot(weights, relative, 1) / max(weights @ line, 1e-6)
        smooth = blurred(share[None])[0]
        tissue = mask & (smooth <= max(0.25, np.median(smooth[mask]))) & (decay > low)
    result[box] = mask * share.clip(0, 1)
    return result, max(float(1 + line[0]), 0.1)


def _mean_around(images: np.ndarray, within: np.ndarray, grid: Grid, sigma: float) -> np.ndarray:
    """The local Gaussian mean of images (C, X, Y, Z) over the voxels ``within`` a mask.

    ``sigma`` is in mm. Far from those voxels, the result is their plain mean.
    """
    stack = np.concatenate([images * within, within[None]], dtype=np.float32)
    sums = ndimage.gaussian_filter(stack, sigma / grid.voxel_size, axes=(1, 2, 3), truncate=3)
    mean = images[:, within].mean(axis=1)[:, None, None, None]
    return (sums[:-1] + 1e-3 * mean) / (sums[-1] + 1e-3)
