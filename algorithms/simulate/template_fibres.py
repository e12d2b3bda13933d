"""A synthetic brain whose fibres are those of a population, bent along with its tissue."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..dwi.grids import Grid, nearest_rotation, unmask
from ..dwi.nifti import read_peaks
from ..dwi.sampling import sample
from ..dwi.spheres import normalised
from ..errors import InputError
from .brain import SyntheticBrain
from .fields import smooth_fields

# These values, and the ranges that are drawn from below, were chosen by hand, so that FA is
# distributed as in a real training head.
#: The percentile of the template's voxels whose fibres count as a dense bundle.
_DENSE = 90
#: The weight, beside a dense bundle's 1, of the fibres that averaging has lost from the gyri.
_GYRAL = 0.2
#: Grey matter has this share of the fibres that white matter would have in its place.
_CORTICAL = 0.5


@dataclass(frozen=True, eq=False)
class FibreTemplate:
    """A population's fibre directions in MNI152, as flat 3×3 ``dyads`` (X, Y, Z, 9) on ``grid``.

    Each is Σ q·vvᵀ over the voxel's peaks, of amplitude q and unit direction v in RAS+. The trace
    is about 1 in a dense bundle.
    """

    dyads: np.ndarray
    grid: Grid

    @classmethod
    def read(cls, path: Path) -> "FibreTemplate":
        """Read a fibre template from a NIfTI image of a population's peaks in MNI152.

        Each peak is a vector in world RAS+, whose length may be any measure of anisotropy.
        """
        peaks, grid = read_peaks(path)
        amplitudes = np.linalg.norm(peaks, axis=-1, keepdims=True)
        total = amplitudes.sum(axis=(3, 4))
        if not total.any():
            raise InputError(path, "it holds no peak", "Give a population's peaks in MNI152")
        scaled = peaks / np.percentile(total[total > 0], _DENSE)
        dyads = scaled.swapaxes(-1, -2) @ (peaks / amplitudes.clip(1e-12))
        return cls(dyads.reshape(*grid.shape, 9), grid)


def with_template_fibres(
    brain: SyntheticBrain, template: FibreTemplate, rng: np.random.Generator
) -> SyntheticBrain:
    """The synthetic brain with its fibres replaced by a population template's, and no bundles.

    An average is smoother than any one person, so the fibres also wander at random, and run on
    into each gyrus. A voxel's three fibre populations lie along the eigenvectors of its dyad.
    """
    anatomy, grid = brain.anatomy, brain.grid
    tissue = anatomy.white + anatomy.grey > 0
    places = anatomy.folded_mni + 0.8 * smooth_fields(grid, 3, 2.5, rng)
    dyads = sample(template.dyads, template.grid, places[tissue], 3).reshape(-1, 3, 3)
    jacobians = np.stack(np.gradient(anatomy.folded_mni, axis=(0, 1, 2)), axis=-1)[tissue]
    turns = nearest_rotation(jacobians)
    dyads = turns.mT @ dyads @ turns

    core = ndimage.gaussian_filter(anatomy.white, 5 / grid.voxel_size)
    outward = normalised(np.stack(np.gradient(core), axis=-1)[tissue])
    outward = normalised(outward + 0.5 * smooth_fields(grid, 3, 3.0, rng)[tissue])
    dyads += _GYRAL * outward[:, :, None] * outward[:, None, :]
    wander = np.eye(3) + 0.16 * smooth_fields(grid, 9, 1.4, rng)[tissue].reshape(-1, 3, 3)
    weights, axes = np.linalg.eigh(wander @ dyads @ wander.mT)
    weights = weights[:, ::-1].clip(0)
    axes = axes.mT[:, ::-1]
    weights *= np.exp(0.3 * smooth_fields(grid, 1, 1.6, rng)[tissue])
    shares = weights / np.hypot(weights.sum(axis=1, keepdims=True), rng.uniform(1.0, 1.5))

    solid = brain.cells + brain.fibres.sum(axis=-1)
    white = (anatomy.white / (anatomy.white + anatomy.grey).clip(1e-6))[tissue]
    directed = solid[tissue] * (white + _CORTICAL * (1 - white))
    fibres = unmask((directed[:, None] * shares).astype(np.float32), tissue)
    directions = unmask(axes.astype(np.float32), tissue)
    return replace(
        brain, fibres=fibres, directions=directions, cells=solid - fibres.sum(axis=-1), bundles={}
    )
