"""The smooth nonlinear part of the registration: cosines under a bending penalty."""

import numpy as np
import torch
from scipy import ndimage

from ..dwi.grids import Grid, transform_points
from ..dwi.sampling import sample
from ..errors import ProcessingError
from ..numerics.cosines import Cosines
from ..numerics.descent import as_tensor, cosine_fields, lbfgs
from .contrast import Contrast
from .similarity import Similarity

# These values were chosen by hand. benchmarks/registration.py measures the result.
#: The voxel size (mm) of the displacement field.
SPACING = 4.0
#: Along each axis.
_COSINES = 14
#: Each round's blur (mm) and iterations.
_ROUNDS = ((3.0, 20), (1.0, 30))
#: The weights of the outline, tissue and FA images. A mask's edge is the least reliable.
_WEIGHTS = (0.5, 1.0, 1.0)
#: The costs of the mean squared gradient of the displacement, and of its curvature (mm²).
_STRETCHING, _BENDING = 1.0, 150.0
#: A displacement whose gradient stays below 1 cannot fold.
_STEEPEST = 0.85
#: The factors on both penalties, which are tried in turn.
_STIFFENINGS = (1, 4, 16, 64)


def find_warp(scan: Contrast, atlas: Contrast, affine: np.ndarray) -> tuple[Grid, np.ndarray]:
    """Fit the smooth warp of a scan to the atlas: a template grid, and displacements on it.

    They are (X, Y, Z, 3) in RAS+ mm, and apply after ``affine`` (4, 4), which maps the scan's
    world to the atlas's. The warp is stiffened until it can be inverted, or else `ProcessingError`
    is raised.
    """
    for stiffening in _STIFFENINGS:
        grid, displacement = _fit_warp(scan, atlas, affine, stiffening)
        jacobians = np.stack(np.gradient(displacement, SPACING, axis=(0, 1, 2)), axis=-1)
        steep = np.sum(jacobians**2, axis=(-1, -2)) > _STEEPEST**2
        if np.all(np.linalg.norm(jacobians[steep], ord=2, axis=(1, 2)) < _STEEPEST):
            return grid, displacement
    raise ProcessingError(
        "The scan could not be registered to the template: even a stiff warp folds. Check the "
        "image and its mask."
    )


def _fit_warp(
    scan: Contrast, atlas: Contrast, affine: np.ndarray, stiffening: float
) -> tuple[Grid, np.ndarray]:
    grid = atlas.grid.with_resolution(SPACING)
    points = transform_points(np.linalg.inv(affine), grid.points())
    in_view = sample(np.ones(scan.grid.shape), scan.grid, points) > 0
    used = in_view & ndimage.binary_dilation(
        sample(scan.mask, scan.grid, points) > 0, iterations=2
    )
    aligned = as_tensor(grid.points()[used])
    indices = torch.from_numpy(np.flatnonzero(used))

    cosines = Cosines.on(grid.shape, _COSINES)
    squared = cosines.squared_wavenumbers(grid.voxel_size)
    stiffness = stiffening * cosines.mean_squares * (_STRETCHING * squared + _BENDING * squared**2)
    # In these units all coefficients have about the same curvature.
    units = as_tensor((stiffness + 0.003 * cosines.mean_squares) ** -0.5)
    stiffness, weights = as_tensor(stiffness), as_tensor(np.array(_WEIGHTS))

    def cost(parameters: torch.Tensor) -> torch.Tensor:
        coefficients = parameters * units
        displacement = cosine_fields(cosines, coefficients).index_select(1, indices).T
        match = similarity((aligned + displacement)[None])[0] @ weights
        return (stiffness * coefficients**2).sum() - match

    parameters = torch.zeros(3, len(units))
    scale = np.cbrt(np.linalg.det(affine))
    for blur, iterations in _ROUNDS:
        values = sample(scan.smoothed(blur / scale).images, scan.grid, points[used])
        similarity = Similarity(values, atlas.smoothed(blur))
        parameters = lbfgs(cost, parameters, iterations)
    return grid, cosines.field((parameters * units).numpy().T).astype(np.float32)
