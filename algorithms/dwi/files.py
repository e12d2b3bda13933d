"""Reading and writing a `Scan`. A scan is validated once, here."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from ..errors import InputError, note, warn
from ..numerics.volumes import copy_by_planes
from .adc_maps import b0_from_map, maps_among_volumes
from .fsl_tables import (
    LENGTH_TOLERANCE,
    read_bvals,
    read_table,
    volume_list,
    world_gradients,
    write_table,
)
from .gradients import B0_THRESHOLD, Gradients
from .grids import Grid
from .nifti import read_header, read_image, stem, write_image
from .scan import Scan
from .weighting import AS_STORED, TableOptions, lengths_scale_weighting, tissue_levels

#: No scan of a head has voxels beyond these sizes, or a view this long, in mm. By judgement.
_VOXEL_SIZES, _LONGEST_VIEW = (0.1, 20.0), 800.0
#: A volume below this share of another's signal is weighted. Chosen by hand.
_ATTENUATED = 0.85
#: A larger share of undefined values asks for a look at the scan. Chosen by hand.
_MANY_UNDEFINED = 0.01


class NoWeightedVolume(InputError):
    """Raised for a series that holds b0 volumes only, as those for field maps do."""


@dataclass(frozen=True)
class SeriesFiles:
    """The paths of a diffusion image and of its gradient table.

    With ``b0_only``, only its b0 volumes are used. ``adc_map`` is the scanner's own, from which a
    series that has no b0 derives one.
    """

    image: Path
    bval: Path
    bvec: Path
    b0_only: bool = False
    adc_map: Path | None = None

    @property
    def paths(self) -> tuple[Path, ...]:
        """The paths of the image, the ``.bval``, the ``.bvec`` and any ADC map."""
        return self.image, self.bval, self.bvec, *filter(None, [self.adc_map])

    @classmethod
    def beside(cls, image: str | PathLike[str]) -> "SeriesFiles":
        """The paths of an image and of its ``.bval`` and ``.bvec``, which need not exist."""
        base = stem(Path(image))
        return cls(Path(image), Path(f"{base}.bval"), Path(f"{base}.bvec"))


def read_scan(image: str | PathLike[str]) -> Scan:
    """Read a NIfTI series with the ``.bval`` and ``.bvec`` beside it.

    Raises `InputError` if it is unusable, and warns of anything that was repaired.
    """
    return read_series([SeriesFiles.beside(image)])


def write_scan(scan: Scan, image: str | PathLike[str], *, bits: int | None = None) -> None:
    """Write a NIfTI series, and its ``.bval`` and ``.bvec`` (in FSL's frame) beside it.

    With ``bits``, each value keeps only that many significant bits, and the file is smaller.
    """
    files = SeriesFiles.beside(image)
    write_image(files.image, scan.data, scan.affine, bits=bits)
    write_table(scan.gradients, scan.affine, files.bval, files.bvec)


def read_series(parts: Sequence[SeriesFiles], options: TableOptions = AS_STORED) -> Scan:
    """Read and validate a diffusion series as one `Scan`, joining ``parts`` that share a grid.

    ``options`` says how the gradient table is interpreted. Raises `InputError` if the series is
    unusable.
    """
    return read_numbered(parts, options)[0]


def read_numbered(parts: Sequence[SeriesFiles], options: TableOptions) -> tuple[Scan, np.ndarray]:
    """Read a diffusion series as a `Scan`, with each kept volume's index (N,) in the files.

    Volumes are counted from 0 through all the ``parts``. A b0 that is derived from an ADC map is
    numbered after all the stored volumes.
    """
    grid, gradients, kept = read_layout(parts, options)
    data = _volumes(parts, grid)
    numbers = np.flatnonzero(kept)
    data = _cleaned(data if kept.all() else data[..., kept], parts[0].image)
    if adc_map := parts[0].adc_map:
        b0 = b0_from_map(data, gradients.bvals[:-1], grid, adc_map)
        data = np.concatenate([data, b0[..., None]], axis=-1)
        return Scan(data, grid.affine, gradients), np.append(numbers, len(kept))
    scan = Scan(data, grid.affine, gradients)
    if not (maps := maps_among_volumes(scan)):
        return scan, numbers
    for volume, kind in maps.items():
        note(
            f"Volume {numbers[volume]} (counting from 0) is labelled "
            f"b={gradients.bvals[volume]:g}, but is the scanner's {kind} map. It was left out."
        )
    measured = ~np.isin(np.arange(len(numbers)), list(maps))
    return scan.select(measured), numbers[measured]


def read_layout(
    parts: Sequence[SeriesFiles], options: TableOptions = AS_STORED
) -> tuple[Grid, Gradients, np.ndarray]:
    """A series' grid, gradients and mask of the volumes to keep, from its headers and tables.

    The mask has an entry for each stored volume, and is false for a dropped one, such as a trace
    image. The gradients are those of the kept volumes, and then of any b0 derived from an ADC map.
    """
    first = parts[0]
    grid, _ = read_header(parts[0].image)
    _check_voxel_size(grid, first.image)
    stored, vectors, threshold, usable = _stored_table(parts, options)
    bvals = np.where(stored > threshold, stored, 0)
    lengths = _lengths(vectors)
    if options.scale_b_values:
        bvals = np.where(lengths > 1e-3, bvals * lengths**2, bvals)
        bvals = bvals * (bvals > threshold)
        vectors = vectors / lengths.clip(1e-3)[:, None]
    if threshold != B0_THRESHOLD:
        why = (
            "as asked" if options.b0_threshold is not None else "since the table has no lower ones"
        )
        warn(
            f"{first.bval.name}: b-values up to {threshold:g} s/mm² were taken as b0, {why}.",
            "pass",
        )
    if (weak := (bvals > 0) & (bvals <= B0_THRESHOLD)).any():
        warn(
            f"{first.bval.name}: dropped {volume_list(weak)}: above the b0 threshold, but too "
            f"weakly weighted for a shell, which needs more than {B0_THRESHOLD:g} s/mm².",
            "pass",
        )
    gradients, kept = world_gradients(bvals * usable, vectors, grid.affine, first.bvec)
    gradients = gradients[(usable & ~weak)[kept]]
    kept = kept & usable & ~weak
    if gradients.is_b0.all():
        _check_unit(stored, parts, grid)
    if first.adc_map:
        gradients = Gradients.joined([gradients, Gradients(np.zeros(1), np.zeros((1, 3)))])
    _check_weighting(gradients, first.bval)
    return grid, gradients, kept


def _stored_table(
    parts: Sequence[SeriesFiles], options: TableOptions
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """A series' stored gradient table: b-values, vectors, b0 threshold and usable volumes.

    The b-values (N,) and the threshold are in s/mm², and the vectors (N, 3) in FSL's frame. The
    mask (N,) of usable volumes leaves out the weighted ones of any part that is ``b0_only``.
    """
    threshold = options.threshold(np.concatenate([read_bvals(part.bval) for part in parts]))
    headers = [read_header(part.image) for part in parts]
    tables = []
    for part, (grid, volumes) in zip(parts, headers, strict=True):
        if not grid.matches(headers[0][0]):
            raise InputError(
                part.image,
                f"its grid differs from that of {parts[0].image.name}, so they cannot be joined",
                "Give volumes of different series different acq- labels",
            )
        bvals, vectors = read_table(part.bval, part.bvec, volumes, threshold)
        tables.append((bvals, vectors, (bvals <= threshold) | (not part.b0_only)))
    bvals, vectors, usable = map(np.concatenate, zip(*tables, strict=True))
    return bvals, vectors, threshold, usable


def _volumes(parts: Sequence[SeriesFiles], grid: Grid) -> np.ndarray:
    images = [read_image(part.image)[0].reshape(*grid.shape, -1) for part in parts]
    return images[0] if len(images) == 1 else np.concatenate(images, axis=3)


def _check_voxel_size(grid: Grid, image: Path) -> None:
    size = grid.voxel_size
    least, most = _VOXEL_SIZES
    if size.min() < least or size.max() > most or np.max(size * grid.shape) > _LONGEST_VIEW:
        voxel, view = ("×".join(f"{n:.3g}" for n in each) for each in (size, size * grid.shape))
        raise InputError(
            image,
            f"its voxel size of {voxel} mm, which makes a view of {view} mm, cannot be a head's",
            "Correct the voxel size and its unit in the header, or convert the series again",
        )


def _check_unit(bvals: np.ndarray, parts: Sequence[SeriesFiles], grid: Grid) -> None:
    """Raise `InputError` if b-values that all count as b0 seem to be in the wrong unit.

    The sign of it is that the volumes above the lowest of ``bvals`` (N,) are clearly darker.
    """
    if (higher := bvals > bvals.min()).any():
        levels = tissue_levels(np.nan_to_num(_volumes(parts, grid)))
        if np.median(levels[higher]) < _ATTENUATED * np.median(levels[~higher]):
            raise InputError(
                parts[0].bval,
                f"its b-values reach only {bvals.max():g}, yet those volumes are attenuated, so "
                "their unit seems to be ms/µm²"
                if bvals.max() <= B0_THRESHOLD
                else "every volume is at or below the b0 threshold, yet some are attenuated",
                "Give b-values in s/mm², which are 1000 times those in ms/µm², and check any "
                "--b0-threshold",
            )


def lengths_contradict_table(
    scan: Scan, numbers: np.ndarray, parts: Sequence[SeriesFiles], options: TableOptions
) -> bool:
    """Whether a scan's signal shows that ``options.scale_b_values`` is set the wrong way.

    That option multiplies each b-value by its vector's squared length. ``numbers`` (N,) are the
    indices of the scan's volumes in the files ``parts``. If any vector is far from unit length, a
    warning says whether the signal follows the lengths.
    """
    bvals, vectors, *_ = _stored_table(parts, options)
    if np.all(np.abs(_lengths(vectors[vectors.any(axis=1)]) - 1) <= LENGTH_TOLERANCE):
        return False
    weighted = scan.gradients.directions.any(axis=1)
    bvals = bvals[numbers[weighted]]
    lengths = _lengths(vectors[numbers[weighted]])
    levels = tissue_levels(scan.data)
    b0 = float(levels[scan.gradients.is_b0].mean())
    supported = lengths_scale_weighting(levels[weighted], b0, bvals, lengths)
    if supported is None:
        verdict = "The vectors are equally long, so the signal cannot tell whether their length "
        verdict += "encodes the b-value. Check the diffusivity."
    else:
        verdict = f"The signal {'supports' if supported else 'does not support'} that the "
        verdict += "vectors' length encodes the b-value."
    if wrong := supported is not None and supported != options.scale_b_values:
        verdict += (
            f" The maps are wrong unless you {'add' if supported else 'drop'} --scale-b-values."
        )
    done = "Each b-value was scaled by its vector's squared length. " * options.scale_b_values
    warn(
        f"{parts[0].bvec.name}: {done}{verdict}",
        "fail" if wrong else "pass" if supported else "check",
    )
    return wrong


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors.clip(-9, 9), axis=1)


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
            "Add the series' unweighted volume to the image and to both tables, or give the app "
            "the scanner's ADC map under the same name, with _ADC for _dwi. If the lowest "
            "b-value stands for a b0, give it as --b0-threshold",
        )


def _cleaned(data: np.ndarray, source: Path) -> np.ndarray:
    """A copy of volumes (X, Y, Z, N) with NaN, infinite and negative values set to 0.

    Raises `InputError`, naming the file ``source``, if a volume is all zero.
    """
    data = copy_by_planes(data, np.empty(data.shape, data.dtype))
    undefined = 0
    negative = 0
    for plane in data:
        finite = np.isfinite(plane)
        undefined += int((~finite).sum())
        negative += int((finite & (plane < 0)).sum())
        plane[~finite | (plane < 0)] = 0
    blank = np.flatnonzero(data.max(axis=0).max(axis=(0, 1)) == 0)
    if len(blank) == data.shape[3]:
        raise InputError(source, "the image is all zero", "Export or convert it again")
    if len(blank):
        raise InputError(
            source,
            f"volumes {blank.tolist()} (counting from 0) are all zero",
            "Export the series again, or remove them from the image and both tables",
        )
    if undefined:
        warn(
            f"{source.name}: {undefined} NaN or infinite and {negative} negative "
            "values were set to 0.",
            "check" if undefined / data.size > _MANY_UNDEFINED else "pass",
        )
    elif negative:
        note(f"{source.name}: {negative} negative values, as interpolation leaves, were set to 0.")
    return data
