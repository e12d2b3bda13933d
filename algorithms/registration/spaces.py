"""Carrying maps from a scan to any template, by way of the atlas's MNI152 (2009) space."""

from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np

from ..dwi.grids import Grid
from ..dwi.sampling import sample

#: Millimetres. The warps are smooth, so they are stored on voxels of this size. Chosen by hand.
FIELD_RESOLUTION = 3.0
#: ITK's world is LPS+.
_TO_LPS = np.array([-1.0, -1.0, 1.0])

PointMap = Callable[[np.ndarray], np.ndarray]


def shares_atlas_space(label: str) -> bool:
    """Whether a template's label names an MNI152 (2009) space, which is the atlas's own.

    The 2009 releases differ in sampling and symmetry, by less than a diffusion voxel.
    """
    return label.startswith("MNI152NLin2009")


def displacement_field(point_map: PointMap, grid: Grid) -> tuple[np.ndarray, Grid]:
    """A mapping of world points, sampled as displacements (X, Y, Z, 3) in RAS+ mm, and their grid.

    That grid has voxels of 3 mm, and covers the field of view of ``grid``.
    """
    coarse = grid.with_resolution(FIELD_RESOLUTION)
    # One voxel more on each side, so that the whole view is interpolated and not extrapolated.
    coarse = coarse.cropped(tuple(slice(-1, length + 1) for length in coarse.shape))
    points = coarse.points()
    return point_map(points) - points, coarse


def displaced_points(field: np.ndarray, field_grid: Grid, grid: Grid) -> np.ndarray:
    """Where a displacement field takes each voxel centre of ``grid``, as (X, Y, Z, 3) in RAS+ mm.

    ``field`` holds displacements in RAS+ mm, on ``field_grid``.
    """
    points = grid.points()
    return points + sample(field, field_grid, points)


def write_itk_field(path: Path, field: np.ndarray, grid: Grid, xform_code: int) -> None:
    """Save a displacement field (X, Y, Z, 3) of RAS+ mm as ANTs and other ITK programs read it.

    The vectors are written in LPS+. ``xform_code`` is the NIfTI qform and sform code of ``grid``.
    """
    image = nib.Nifti1Image((field * _TO_LPS).astype(np.float32)[:, :, :, None], grid.affine)
    image.set_qform(grid.affine, code=xform_code)
    image.set_sform(grid.affine, code=xform_code)
    image.header.set_intent("vector")
    nib.save(image, path)


def write_itk_affine(path: Path, matrix: np.ndarray) -> None:
    """Save a (4, 4) affine in RAS+ mm as an ITK text transform, which is in LPS+.

    The affine maps the points of the output image to those of the image that is resampled.
    """
    flip = np.diag([*_TO_LPS, 1])
    lps = flip @ matrix @ flip
    numbers = " ".join(f"{each:.10g}" for each in (*lps[:3, :3].ravel(), *lps[:3, 3]))
    path.write_text(
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {numbers}\nFixedParameters: 0 0 0\n",
        encoding="utf-8",
    )
