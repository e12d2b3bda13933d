"""The mask of a lesion, and its mirror image in the other hemisphere."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..dwi.fluid import Fluid
from ..dwi.grids import Grid
from ..dwi.nifti import read_drawn_mask
from ..dwi.sampling import sample
from ..errors import InputError, warn
from ..registration.transform import TemplateTransform
from .names import LESION, LESION_MIRROR
from .table import Region

#: In mm: how far around a lesion its blur and its oedema are kept out of fits. Chosen by hand.
_MARGIN = 4.0
#: Less of a mask than the first share in the brain is refused, and than the second is reported.
_LEAST_INSIDE, _MOSTLY_INSIDE = 0.25, 0.8
#: A lesion may take this share of the brain, so that enough is left to register. Chosen by hand.
_MOST_OF_BRAIN = 0.6
_REMEDY = "Draw it on this scan, or on an image that is aligned with it"


@dataclass(frozen=True, eq=False)
class Lesion:
    """A lesion's boolean ``mask`` (X, Y, Z), on a ``grid`` of its own in the scan's world.

    ``source`` is the file that it came from.
    """

    source: Path
    mask: np.ndarray
    grid: Grid

    @classmethod
    def read(cls, path: Path) -> "Lesion":
        """Read a lesion mask on any grid. Raises `InputError` for a bad file or an empty mask."""
        mask, grid = read_drawn_mask(path)
        if not mask.any():
            raise InputError(path, "the mask is empty", "Remove the file if there is no lesion")
        return cls(path, mask, grid)

    def share_at(self, points: np.ndarray) -> np.ndarray:
        """The lesion mask, interpolated from 0 to 1 (...) at points (..., 3) in world RAS+ mm."""
        return sample(self.mask, self.grid, points)

    def check_within(self, brain: np.ndarray, grid: Grid) -> None:
        """Raise `InputError` if the lesion lies mostly outside the brain, or covers most of it.

        Such a mask is in another space, or is the brain's own. ``brain`` (X, Y, Z) is a mask on
        ``grid``.
        """
        inside = float(sample(brain, grid, self._points).mean())
        if inside < _LEAST_INSIDE:
            raise InputError(
                self.source, f"only {inside:.0%} of it lies in the scan's brain", _REMEDY
            )
        if (taken := self.share_at(grid.points()[brain]).mean()) > _MOST_OF_BRAIN:
            raise InputError(
                self.source, f"it covers {taken:.0%} of the brain", "Give the lesion alone"
            )
        if inside < _MOSTLY_INSIDE:
            warn(f"Only {inside:.0%} of {self.source.name} lies in the brain mask. {_REMEDY}.")

    def with_margin(self, grid: Grid) -> np.ndarray:
        """The mask (X, Y, Z) on ``grid`` of the lesion and 4 mm around it, for fits to omit."""
        inside = self.share_at(grid.points()) > 0.25
        return (
            ndimage.distance_transform_edt(~inside, grid.voxel_size) <= _MARGIN
            if inside.any()
            else inside
        )

    def pieces(self) -> list["Lesion"]:
        """The lesion's connected parts, the largest first, each on a grid just around it."""
        labels = ndimage.label(np.pad(self.mask, 1), np.ones((3, 3, 3)))[0]
        grid = self.grid.padded([(1, 1)] * 3)
        found = []
        for label, tight in enumerate(ndimage.find_objects(labels), start=1):
            box = tuple(slice(each.start - 1, each.stop + 1) for each in tight)
            found.append(Lesion(self.source, labels[box] == label, grid.cropped(box)))
        return sorted(found, key=lambda piece: -piece.mask.sum())

    def regions(
        self, template: TemplateTransform | None, grid: Grid, besides: "Lesion | None" = None
    ) -> list[Region]:
        """Two regions: the lesion, and its mirror image about the template's midline.

        The mirror image leaves out the lesion, or ``besides``, the whole lesion of which this is a
        piece. It is empty without a ``template``. The regions' points are the voxels of a scan's
        ``grid``, weighted by how much of each they fill, since interpolation would mix a small
        lesion with the tissue around it.
        """
        parts = np.ceil(self.grid.voxel_size / grid.voxel_size.min() - 1e-3).astype(int)
        offsets = (np.indices(parts).reshape(3, -1).T + 0.5) / parts - 0.5
        points = self.grid.to_world(np.argwhere(self.mask)[:, None] + offsets).reshape(-1, 3)
        size = self.grid.voxel_volume / parts.prod()
        own = _in_voxels(LESION, points, size, grid)
        if template is None:
            return [own, Region(LESION_MIRROR, None)]
        mirrored = template.to_scan(template.to_template(points) * [-1, 1, 1])
        mirrored = mirrored[(besides or self).share_at(mirrored) < 0.5]
        return [own, _in_voxels(LESION_MIRROR, mirrored, size, grid)]

    @property
    def _points(self) -> np.ndarray:
        return self.grid.to_world(np.argwhere(self.mask))


def without_fluid(mirror: Region, fluid: Fluid) -> Region:
    """A lesion's mirror region, with its weights lowered where there is fluid.

    A sulcus under the mirror image would make any lesion seem restricted.
    """
    return replace(mirror, weights=mirror.weights * fluid.tissue_weights(mirror.points))


def _in_voxels(name: str, points: np.ndarray, size: float, grid: Grid) -> Region:
    """The region of the grid's voxels that hold points (P, 3) in world RAS+ mm.

    A voxel's weight is its number of points. Each point adds ``size`` mm³ to the region's volume.
    """
    voxels, counts = np.unique(np.rint(grid.to_voxels(points)), axis=0, return_counts=True)
    return Region(
        name, None, grid.to_world(voxels), counts.astype(float), len(points) * size or np.nan
    )
