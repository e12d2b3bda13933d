"""A label image in MNI space, and its regions in a scan."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..dwi.fluid import Fluid
from ..dwi.grids import Grid, unmask
from ..dwi.nifti import read_image
from ..dwi.sampling import sample
from ..errors import InputError, listed, warn
from ..io.tables import read_tsv
from ..registration.transform import TemplateTransform
from .files import ParcellationFiles
from .table import LEAST_SEEN, Region

# These values were chosen by hand.
#: More regions than this are no parcellation, and the float32 of an image holds labels up to this.
_MOST_REGIONS, _HIGHEST_LABEL = 2000, 2**24
#: A region belongs to a hemisphere that holds this share of it.
_ONE_SIDED = 0.9
#: MNI's brain lies within these bounds in mm, and so must this share of the labels.
_MNI_BOX, _LEAST_IN_BOX = np.array([[-80, -115, -80], [80, 80, 90]]), 0.9
#: The words of a region's name that give its side, and what tables call the label 0.
_SIDES = dict.fromkeys(("l", "lh", "left"), "L") | dict.fromkeys(("r", "rh", "right"), "R")
_WORD, _OTHER = re.compile(r"[a-z0-9]+"), {"L": "R", "R": "L"}
_BACKGROUND = re.compile(r"back|unknown|none|clear|unlabel|outside|empty|n/a|\?|^bg$|^0$", re.I)


@dataclass(frozen=True, eq=False)
class Parcellation:
    """A division of the brain into named regions, on a ``grid`` in MNI space.

    ``regions`` (X, Y, Z) holds indices into ``labels`` and ``names``, with −1 for none.
    """

    regions: np.ndarray
    grid: Grid
    labels: np.ndarray
    names: list[str]

    @classmethod
    def read(cls, files: ParcellationFiles) -> "Parcellation":
        """Read a label image in MNI space and its table of names. Raises `InputError`.

        Labels may be sparse, or stored as floats.
        """
        image, grid = _read_labels(files.image)
        names = _read_names(files.table)
        present = set(np.unique(image[image > 0]).tolist())
        if unnamed := sorted(present - set(names)):
            _check_in_step(files, names, present)
            numbers = listed(list(map(str, unnamed)))
            warn(f"{files.table.name} does not name the labels {numbers}.", "pass")
        names.pop(0, None)
        names = dict(sorted((names | {label: str(label) for label in unnamed}).items()))
        if len(names) > _MOST_REGIONS:
            raise InputError(
                files.table, f"it has over {_MOST_REGIONS} regions", "Give a coarser one"
            )
        times = Counter(names.values())
        labels = np.array(list(names))
        unique = [name if times[name] == 1 else f"{name}_{label}" for label, name in names.items()]
        found = cls(np.where(image > 0, np.searchsorted(labels, image), -1), grid, labels, unique)
        _check_sides(found, files)
        return found

    @property
    def hemispheres(self) -> list[str | None]:
        """The hemisphere that each region lies in: ``L``, ``R``, or None for neither alone."""
        x, owners = self._voxels[0][:, 0], self._voxels[1]
        left, right, total = (
            np.bincount(owners, share, len(self.names)) for share in (x < 0, x > 0, None)
        )
        return [
            "L" if a > _ONE_SIDED * n else "R" if b > _ONE_SIDED * n else None
            for a, b, n in zip(left, right, total, strict=True)
        ]

    def in_scan(self, template: TemplateTransform, mask: np.ndarray, grid: Grid) -> np.ndarray:
        """The parcellation on a scan's ``grid``, as region indices (X, Y, Z) with −1 for none.

        Only the voxels of the brain ``mask`` are labelled. A region that lies mostly outside it is
        absent.
        """
        points, owners = (each[:: len(each) // 300_000 + 1] for each in self._voxels)
        inside = sample(mask, grid, template.to_scan(points))
        seen = np.bincount(owners, inside - LEAST_SEEN, len(self.names)) >= 0
        found = sample(
            self.regions + 1, self.grid, template.to_template(grid.points()[mask]), order=0
        ).astype(int)
        return unmask(found * np.append(False, seen)[found], mask) - 1

    def as_regions(self, image: np.ndarray, grid: Grid, fluid: Fluid) -> list[Region]:
        """A weighted `Region` for each parcel, from an image (X, Y, Z) of indices on ``grid``.

        An index of −1 is no parcel. Fluid lowers a voxel's weight, unless the parcel is mostly
        fluid.
        """
        points = grid.to_world(np.argwhere(image >= 0))
        owners = image[image >= 0]
        regions = []
        for index, (name, side) in enumerate(zip(self.names, self.hemispheres, strict=True)):
            own = points[owners == index]
            weights = fluid.tissue_weights(own)
            if 2 * sample(fluid.share, fluid.grid, own).sum() > len(own):
                weights = np.ones(len(own))
            regions.append(
                Region(name, side, own, weights, len(own) * grid.voxel_volume or np.nan)
            )
        return regions

    @property
    def _voxels(self) -> tuple[np.ndarray, np.ndarray]:
        return self.grid.to_world(np.argwhere(self.regions >= 0)), self.regions[self.regions >= 0]


def _check_in_step(files: ParcellationFiles, names: dict[int, str], present: set[int]) -> None:
    """Raise `InputError` if a table that leaves labels unnamed seems not to be its image's own.

    ``names`` is the table by label, and ``present`` holds the image's labels. The table is refused
    if it names few of them, or also names a label without voxels, as when its rows have shifted.
    """
    unnamed, empty = sorted(present - set(names)), sorted(set(names) - present)
    if len(unnamed) > len(names):
        cause = f"it names few of the labels of {files.image.name}"
        raise InputError(files.table, cause, "Give that image's own table")
    if empty:
        raise InputError(
            files.table,
            f"it is out of step with {files.image.name}, so regions would take their neighbours' "
            f"names: the label {unnamed[0]} has no name, and {names[empty[0]]} ({empty[0]}) has "
            "no voxel",
            "Give each row the index that its region has in the image",
        )


def _check_sides(parcellation: Parcellation, files: ParcellationFiles) -> None:
    crossed = [
        name
        for name, side in zip(parcellation.names, parcellation.hemispheres, strict=True)
        if side
        and {_SIDES.get(word) for word in _WORD.findall(name.lower())} - {None} == {_OTHER[side]}
    ]
    if crossed:
        warn(
            f"These regions of {files.image.name} lie in the other hemisphere than their names "
            f"say: {listed(crossed, 6)}. The column hemisphere gives where they lie. Check that "
            "the image is not mirrored, and that the table is its own.",
            "pass",
        )


def _read_labels(path: Path) -> tuple[np.ndarray, Grid]:
    image, grid = read_image(path)
    if image.size != np.prod(grid.shape):
        raise InputError(path, "it has several volumes", "Give one image of whole-number labels")
    image = np.nan_to_num(image).reshape(grid.shape)
    labels = np.rint(image.clip(0, _HIGHEST_LABEL)).astype(int)
    if np.abs(image - labels).max() > 0.01 or not labels.any():
        raise InputError(
            path,
            "its values are not labels, which are positive whole numbers",
            "Give a label image, and resample it only by its nearest neighbours",
        )
    points = grid.to_world(np.argwhere(labels))
    if np.all((points >= _MNI_BOX[0]) & (points <= _MNI_BOX[1]), axis=1).mean() < _LEAST_IN_BOX:
        raise InputError(
            path, "its labels lie outside the MNI152 brain", "Give it in MNI152 (2009) space"
        )
    return labels, grid


def _read_names(path: Path) -> dict[int, str]:
    table = read_tsv(path, "index")
    indices = table.numbers("index")
    names = table.cells[table.name("name")]
    if not np.array_equal(indices, np.rint(indices)) or len(set(indices)) < len(indices):
        raise InputError(
            path, "its indices are not distinct whole numbers", "Give each label one row"
        )
    return {
        int(index): name or f"{index:.0f}"
        for index, name in zip(indices, names, strict=True)
        if index > 0 or (index == 0 and not _BACKGROUND.search(name or "none"))
    }
