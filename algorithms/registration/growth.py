"""Deflating a scan's lateral ventricles to the size of the atlas's.

A smooth warp cannot shrink a ventricle tenfold and leave the tissue beside it whole. A flow into
the scan's own fluid can, and it cannot fold. It sees no FA, so no lesion of a tract can steer it.
"""

import numpy as np
from scipy import ndimage

from ..dwi.flows import outflow
from ..dwi.grids import Grid, transform_points
from ..dwi.sampling import resample, sample, sample_held
from ..mni152.ventricles import in_lateral_ventricles
from .contrast import COMPARABLE, OUTLINE, Contrast

# These values were chosen on heads that benchmarks/patients.py does not report.
#: In mm: the length over which tissue yields, and the depth to which the skull holds it.
_YIELDING, _HOLD = 20.0, 14.0
#: The σ in mm of the neighbourhood within which the two ventricles' volumes are compared.
_NEIGHBOURHOOD = 10.0
#: The largest log by which a step shrinks a volume, the most steps, and the log that may remain.
_STEP, _STEPS, _TOLERANCE = 0.45, 16, 0.05
#: Fluid that holds a ball of this radius in mm is part of the ventricle that it adjoins.
_THICK = 5.0


def deflate(
    scan: Contrast, atlas: Contrast, affine: np.ndarray, grid: Grid
) -> tuple[Contrast, np.ndarray]:
    """The scan's images with the lateral ventricles shrunk to the atlas's, and that displacement.

    ``affine`` (4, 4) maps the scan's world to the atlas's. The displacement (X, Y, Z, 3) is
    applied after it, in RAS+ mm on a ``grid`` of the template.
    """
    points = grid.points()
    back = np.linalg.inv(affine)
    size = grid.voxel_size
    layers = np.stack([scan.fluid * scan.images[..., COMPARABLE], np.ones(scan.grid.shape)], -1)
    fluid, seen = np.moveaxis(sample(layers, scan.grid, transform_points(back, points)), -1, 0)
    brain = resample(atlas.images[..., OUTLINE], atlas.grid, grid) > 0.5
    depth = ndimage.distance_transform_edt(brain, size)
    zone = in_lateral_ventricles(points)
    free = ndimage.gaussian_filter((depth / _HOLD).clip(max=1), 1.0)[..., None]
    thick = ndimage.distance_transform_edt(fluid > 0.5, size) > _THICK
    thick = ndimage.binary_propagation(thick & zone, mask=thick & (depth > _HOLD))
    ventricles = current = fluid * (zone | ndimage.binary_dilation(thick, iterations=2))

    def nearby(image: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(image, _NEIGHBOURHOOD / size, truncate=3) + 1e-3

    wanted = nearby(resample(atlas.fluid, atlas.grid, grid) * zone * seen)
    pull = np.zeros(points.shape, np.float32)
    moved = points
    for _ in range(_STEPS):
        excess = np.log(nearby(current) / wanted).clip(0)
        if np.sum(excess * current) <= _TOLERANCE * current.sum():
            break
        source = current * excess * _STEP / max(_STEP, np.percentile(excess[current > 0], 95))
        step = free * outflow(source.clip(max=_STEP), grid, _YIELDING)
        pull = step + sample_held(pull, grid, points + step)
        moved = moved - sample_held(step, grid, moved - sample_held(step, grid, moved))
        current = sample(ventricles, grid, points + pull)
    aligned = transform_points(affine, scan.grid.points())
    sources = transform_points(back, aligned + sample_held(pull, grid, aligned))
    deflated = Contrast(sample_held(scan.images, scan.grid, sources), scan.grid)
    return deflated, (moved - points).astype(np.float32)
