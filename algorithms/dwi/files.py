"""Reading and writing a `Scan`. A scan is validated once, here."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from ..errors import InputError, warn
from .fsl_tables import read_table, world_gradients, write_table
from .gradients import B0_THRESHOLD, Gradients
from .grids import Grid
from .nifti import read_header, read_image, stem, write_image
from .scan import Scan


class NoWeightedVolume(InputError):
    """A series holds b0 volumes only, as those acquired for field maps do."""


@dataclass(frozen=True)
class SeriesFiles:
    """An image and its gradient table."""

    image: Path
    bval: Path
    bvec: Path

    @classmethod
    def beside(cls, image: str | PathLike[str]) -> "SeriesFiles":
        """An image with the ``.bval`` and ``.bvec`` of its own name, which need not exist."""
        base = stem(Path(image))
        return cls(Path(image), Path(f"{base}.bval"), Path(f"{base}.bvec"))


def read_scan(image: str | PathLike[str]) -> Scan:
    """Read a NIfTI series with the ``.bval`` and ``.bvec`` beside it.

    Raises `InputError` if it is unusable, and warns of anything that was repaired.
    """
    return read_series([SeriesFiles.beside(image)])


def write_scan(scan: Scan, image: str | PathLike[str]) -> None:
    """Write a NIfTI series, and its ``.bval`` and ``.bvec`` (in FSL's frame) beside it."""
    files = SeriesFiles.beside(image)
    write_image(files.image, scan.data, scan.affine)
    write_table(scan.gradients, scan.affine, files.bval, files.bvec)


def read_series(parts: Sequence[SeriesFiles]) -> Scan:
    """Read one series, which may be spread over several files on one grid."""
    grid, gradients, kept = read_layout(parts)
    images = [read_image(part.image)[0].reshape(*grid.shape, -1) for part in parts]
    data = images[0] if len(images) == 1 else np.concatenate(images, axis=3)
    data = _cleaned(data if kept.all() else data[..., kept], parts[0].image)
    return Scan(data, grid.affine, gradients)


def read_layout(parts: Sequence[SeriesFiles]) -> tuple[Grid, Gradients, np.ndarray]:
    """From headers and tables alone: the grid, the gradients, and the volumes to keep.

    The last is a boolean for each stored volume, and is false for a dropped trace volume.
    """
    first, headers = parts[0], [read_header(part.image) for part in parts]
    tables = []
    for part, (grid, volumes) in zip(parts, headers, strict=True):
        if not grid.matches(headers[0][0]):
            raise InputError(
                part.image,
                f"its grid differs from that of {first.image.name}, so they cannot be joined",
                "Give volumes of different series different acq- labels",
            )
        tables.append(read_table(part.bval, part.bvec, volumes))
    bvals, vectors = map(np.concatenate, zip(*tables, strict=True))
    gradients, kept = world_gradients(bvals, vectors, grid.affine, first.bvec)
    _check_weighting(gradients, first.bval)
    return grid, gradients, kept


def _check_weighting(gradients: Gradients, bval: Path) -> None:
    if gradients.is_b0.all():
        raise NoWeightedVolume(
            bval,
            f"no volume is weighted (b above {B0_THRESHOLD:g} s/mm²)",
            "If some should be, check the b-values and their unit",
        )
    if not gradients.is_b0.any():
        raise InputError(
            bval,
            f"there is no b0 volume (b of at most {B0_THRESHOLD:g} s/mm²)",
            "Add the series' unweighted volume to the image and to both tables",
        )


def _cleaned(data: np.ndarray, source: Path) -> np.ndarray:
    """Zero the values that a magnitude image cannot have, and refuse blank volumes."""
    undefined = ~np.isfinite(data)
    negative = (data < 0) & ~undefined
    data = np.ascontiguousarray(data)
    data[undefined | negative] = 0
    blank = np.flatnonzero(data.max(axis=(0, 1, 2)) == 0)
    if len(blank) == data.shape[3]:
        raise InputError(source, "the image is all zero", "Export or convert it again")
    if len(blank):
        raise InputError(
            source,
            f"volumes {blank.tolist()} (counting from 0) are all zero",
            "Export the series again, or remove them from the image and both tables",
        )
    if undefined.any() or negative.any():
        warn(
            f"{source.name}: {undefined.sum()} NaN or infinite and {negative.sum()} negative "
            "values were set to 0."
        )
    return data
