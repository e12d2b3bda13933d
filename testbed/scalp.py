"""Judging a brain mask where there is no truth."""

import numpy as np
from scipy import ndimage

from ulfdmri.algorithms.dwi.scan import Scan


def outer_share(mask: np.ndarray, scan: Scan) -> float:
    """How much of the head's outer 5 mm, within each slice, a mask holds."""
    size, held = scan.grid.voxel_size[:2], []
    images = sum(image / image.mean() for image in (scan.mean_b0, scan.mean_weighted))
    for image, inside in zip(np.moveaxis(images, 2, 0), np.moveaxis(mask, 2, 0), strict=True):
        smooth = ndimage.gaussian_filter(image, 1.5 / size)
        air, tissue = np.percentile(smooth, [30, 85])
        solid = ndimage.binary_closing(smooth > air + 0.25 * (tissue - air), iterations=4)
        labels = ndimage.label(ndimage.binary_fill_holes(solid))[0]
        head = labels == np.bincount(labels[labels > 0]).argmax()
        held.append(inside[head & (ndimage.distance_transform_edt(head, size) <= 5)])
    return float(np.concatenate(held).mean())
