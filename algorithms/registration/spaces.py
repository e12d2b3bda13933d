"""Carrying maps from a scan to any template, by way of the atlas's MNI152 (2009) space."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage

from ..dwi.grids import Grid
from ..dwi.sampling import resample, sample
from ..errors import ProcessingError

#: Millimetres. The warps are smooth, so they are fitted and stored on voxels of this size.
FIELD_RESOLUTION = 3.0
#: ITK's world is LPS+.
_TO_LPS = np.array([-1.0, -1.0, 1.0])
_LEAST_OVERLAP = 0.9

PointMap = Callable[[np.ndarray], np.ndarray]


def shares_atlas_space(label: str) -> bool:
    """The 2009 releases differ in sampling and symmetry, by less than a diffusion voxel."""
    return label.startswith("MNI152NLin2009")


def link_to_atlas(brain: np.ndarray, grid: Grid, folder: Path) -> tuple[PointMap, PointMap]:
    """Maps of world points from a template to the atlas's space and back, from its T1w brain.

    The maps read the transforms that ANTs leaves in ``folder``.
    """
    import ants
    import pandas as pd
    from nilearn.datasets import load_mni152_template

    mni = load_mni152_template(resolution=2)
    fixed, moving = (
        _ants_image(brain, grid),
        _ants_image(mni.get_fdata(), Grid(mni.shape, mni.affine)),
    )
    os.environ["ANTS_RANDOM_SEED"] = "1"
    result = ants.registration(
        fixed, moving, "SyN", outprefix=f"{folder}/link", reg_iterations=(40, 20, 5)
    )
    one, other = (image.numpy() > 0.2 * image.mean() for image in (fixed, result["warpedmovout"]))
    if 2 * np.sum(one & other) / (one.sum() + other.sum()) < _LEAST_OVERLAP:
        raise ProcessingError(
            "The output template could not be matched to MNI152. Check its brain mask, or choose "
            "another of --output-spaces."
        )

    def point_map(transforms: list[str], inverted: list[bool]) -> PointMap:
        def apply(points: np.ndarray) -> np.ndarray:
            table = pd.DataFrame(points.reshape(-1, 3) * _TO_LPS, columns=list("xyz"))
            moved = ants.apply_transforms_to_points(3, table, transforms, inverted)
            return moved.to_numpy().reshape(points.shape) * _TO_LPS

        return apply

    return (
        point_map(result["fwdtransforms"], [False, False]),
        point_map(result["invtransforms"], [True, False]),
    )


def displacement_field(point_map: PointMap, grid: Grid) -> tuple[np.ndarray, Grid]:
    """Where each point of a grid's view goes, as RAS+ millimetres (X, Y, Z, 3) from itself."""
    coarse = grid.with_resolution(FIELD_RESOLUTION)
    # One voxel more on each side, so that the whole view is interpolated and not extrapolated.
    coarse = coarse.cropped(tuple(slice(-1, length + 1) for length in coarse.shape))
    points = coarse.points()
    return point_map(points) - points, coarse


def displaced_points(field: np.ndarray, field_grid: Grid, grid: Grid) -> np.ndarray:
    points = grid.points()
    return points + sample(field, field_grid, points)


def write_itk_field(path: Path, field: np.ndarray, grid: Grid) -> None:
    """Save a displacement field as ANTs and other ITK programs read it."""
    image = nib.Nifti1Image((field * _TO_LPS).astype(np.float32)[:, :, :, None], grid.affine)
    image.set_qform(grid.affine, code="scanner")
    image.set_sform(grid.affine, code="scanner")
    image.header.set_intent("vector")
    nib.save(image, path)


def _ants_image(image: np.ndarray, grid: Grid) -> Any:
    import ants

    coarse = grid.with_resolution(FIELD_RESOLUTION)
    smooth = ndimage.gaussian_filter(image, 1.0 / grid.voxel_size)
    affine = coarse.affine[:3] * _TO_LPS[:, None]
    return ants.from_numpy(
        resample(smooth, grid, coarse),
        origin=affine[:, 3].tolist(),
        spacing=[FIELD_RESOLUTION] * 3,
        direction=affine[:, :3] / FIELD_RESOLUTION,
    )
