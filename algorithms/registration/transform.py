"""The map between a scan's world and the template's."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..dwi.grids import Grid, nearest_rotation, transform_points
from ..dwi.sampling import sample, sample_held
from ..io.array_files import read_arrays, write_arrays
from .atlas import Atlas, load_atlas

_FORMAT = "ulfdmri template transform 1"
#: The inverse's tolerance in mm, its most iterations, and their damping. Chosen by hand.
_INVERSE_TOLERANCE, _INVERSE_STEPS, _INVERSE_DAMPING = 1e-3, 200, 0.8


@dataclass(frozen=True, eq=False)
class TemplateTransform:
    """The registration of a scan to the template: an affine, and then a smooth warp.

    A scan's point x lies at y + u(y) in the template, where y = ``affine`` · x, all in RAS+ mm.
    ``displacement`` (X, Y, Z, 3) holds u in millimetres on ``grid``, and its faces hold beyond it.
    ``score`` is the correlation of the scan's inner detail with the atlas's.
    """

    affine: np.ndarray
    grid: Grid
    displacement: np.ndarray
    score: float

    def to_template(self, points: np.ndarray) -> np.ndarray:
        """Map the scan's points (..., 3) into the template. Both are in world RAS+ mm."""
        aligned = transform_points(self.affine, points)
        return aligned + self._displacement_at(aligned)

    def to_scan(self, points: np.ndarray) -> np.ndarray:
        """Map the template's points (..., 3) into the scan. Both are in world RAS+ mm.

        The warp is inverted by damped fixed-point iteration.
        """
        target = np.asarray(points, float).reshape(-1, 3)
        aligned = target.copy()
        pending = np.arange(len(target))
        damping = np.full(len(target), _INVERSE_DAMPING)
        last = np.zeros_like(target)
        for _ in range(_INVERSE_STEPS):
            residual = target[pending] - aligned[pending] - self._displacement_at(aligned[pending])
            # Steps overshoot in the thin wall of a large ventricle, and creep within it.
            overshot = np.einsum("vi,vi->v", residual, last) < 0
            damping = np.where(overshot, damping / 2, np.minimum(1.1 * damping, 2))
            aligned[pending] += damping[:, None] * residual
            going = np.abs(residual).max(axis=1) > _INVERSE_TOLERANCE
            pending, damping, last = pending[going], damping[going], residual[going]
            if not len(pending):
                break
        return transform_points(np.linalg.inv(self.affine), aligned).reshape(np.shape(points))

    def brain_volume(self, atlas: Atlas) -> float:
        """The volume of the scan's brain in ml, from the affine's scale against the atlas.

        It does not depend on how much of the brain is in view.
        """
        volume = atlas.brain.sum() * atlas.grid.voxel_volume / np.linalg.det(self.affine)
        return float(volume / 1000)

    def jacobians(self, points: np.ndarray) -> np.ndarray:
        """The Jacobians (..., 3, 3) of the map to the template, at scan points (..., 3) in mm."""
        columns = [self.to_template(points + d) - self.to_template(points - d) for d in np.eye(3)]
        return np.stack(columns, axis=-1) / 2

    def rotations(self, points: np.ndarray) -> np.ndarray:
        """The local rotations (..., 3, 3) of RAS+ directions from the scan to the template.

        ``points`` (..., 3) are in the scan's world RAS+ mm.
        """
        return nearest_rotation(self.jacobians(points))

    def save(self, path: Path) -> None:
        """Write the transform to an array file, which `load` reads."""
        arrays = {
            "affine": self.affine,
            "grid": self.grid.affine,
            "displacement": self.displacement,
            "score": np.array([self.score]),
        }
        write_arrays(path, _FORMAT, arrays)

    @classmethod
    def load(cls, path: Path) -> "TemplateTransform":
        """Read a transform that `save` wrote. Raises `InputError` for a file of another format."""
        arrays, _ = read_arrays(path, _FORMAT, "Register the scan again")
        grid = Grid(arrays["displacement"].shape[:3], arrays["grid"])
        return cls(arrays["affine"], grid, arrays["displacement"], float(arrays["score"][0]))

    def _displacement_at(self, aligned: np.ndarray) -> np.ndarray:
        return sample_held(self.displacement, self.grid, aligned)


def tissue_probabilities(
    template: TemplateTransform, grid: Grid, atlas: Path | None = None
) -> np.ndarray:
    """The atlas's probabilities (X, Y, Z, 3) of white matter, grey matter and fluid, in a scan.

    ``grid`` is in the scan's world. They sum to 1 inside the atlas's brain and to 0 outside it.
    """
    priors = load_atlas(atlas)
    return sample(priors.tissues, priors.grid, template.to_template(grid.points()))
