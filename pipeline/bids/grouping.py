"""Which of a session's images make one scan. A damaged file is left for planning to refuse."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...algorithms.dwi.fsl_tables import read_bvals
from ...algorithms.dwi.grids import Grid
from ...algorithms.dwi.nifti import read_header
from ...algorithms.dwi.phase_encoding import PhaseEncoding
from ...algorithms.dwi.weighting import TableOptions
from ...algorithms.errors import InputError
from ...outputs.identity import ScanId
from .series import Series, name_of, table_of
from .sidecars import entities_of, images_in, metadata_of, texts

#: What scanners call the maps that they derive.
DERIVED_MAPS = {"ADC", "EADC", "DADC", "EXP", "FA", "COLFA", "MD", "TENSOR"}
_DIFFUSIVITY_MAPS = {"ADC", "DADC", "MD"}


def series_of(images: Sequence[Path], root: Path, options: TableOptions) -> list[Series]:
    """Group diffusion images into series, which is usually one for each image.

    Runs of one volume each are joined, and the scanner's derived maps are left out.
    """
    folders = defaultdict(list)
    found = []
    for image in images:
        folders[image.parent].append(image)
    for own in folders.values():
        ignored = {image: kind for image in own if (kind := _derived_kind(image, root))}
        joined = _joined([image for image in own if image not in ignored], root)
        usable = [_with_b0(replace(series, options=options)) for series in joined]
        donors, maps = {each.b0_donor for each in usable}, {each.adc_map for each in usable}
        reasons = tuple(
            (image, f"its {where} marks it as the scanner's {kind} map")
            for image, (kind, where) in ignored.items()
            if image not in maps
        )
        found += [
            replace(series, ignored=reasons)
            for series in usable
            if series.images[0] not in donors or not only_b0(series)
        ]
    return found


def combined(found: Sequence[Series]) -> list[Series]:
    """Merge the series of each session, or of each ``MultipartID`` in it, into one series.

    A merged series is named by the BIDS entities that all its runs share. Series with only b0
    volumes stay apart.
    """
    groups = defaultdict(list)
    result = []
    for series in found:
        groups[
            (series.name,) if only_b0(series) else (series.folder, multipart_id(series))
        ].append(series)
    names = [_shared_name(runs) for runs in groups.values()]
    for name, runs in zip(names, groups.values(), strict=True):
        images = tuple(image for run in runs for image in run.images)
        name = name if names.count(name) == 1 else runs[0].name
        joined = replace(
            runs[0], name=name, images=images, runs=tuple(runs), b0_donor=None, adc_map=None
        )
        result.append(joined if len(runs) > 1 else runs[0])
    return result


def multipart_id(series: Series) -> str | None:
    """A series' ``MultipartID``, by which BIDS asks for runs to be combined, or None."""
    return next(iter(texts(_metadata(series.images[0], series.root), "MultipartID")), None)


def _joined(images: Sequence[Path], root: Path) -> Iterator[Series]:
    groups = defaultdict(list)
    for image in images:
        groups[_without_run(image)].append(image)
    for joined, runs in groups.items():
        # A damaged file counts as one volume, so that its series is not run without it.
        joins = len(runs) > 1 and all(_header(image)[1] == 1 for image in runs)
        series = defaultdict(list)
        for image in runs:
            series[joined if joins else name_of(image)].append(image)
        yield from (Series(name, tuple(files), root) for name, files in series.items())


def _derived_kind(image: Path, root: Path) -> tuple[str, str] | None:
    """The kind of scanner-derived map that an image is, and the evidence, or None if measured.

    The kind is a word such as ``ADC`` or ``FA``. The evidence is ``ImageType``, ``name`` or
    ``SeriesDescription``.
    """
    if _header(image)[1] > 1 and _bvals(image, root) is not None:
        return None
    metadata = _metadata(image, root)
    entities = entities_of(image)
    # Such as "ADC mapping" and "dwi_ADC". A protocol's own name may mention maps in its middle.
    words = re.split(r"[\W_]+", str(metadata.get("SeriesDescription", "")))
    hints = {
        "ImageType": texts(metadata, "ImageType"),
        "name": [entities.get(key, "") for key in ("acq", "rec", "desc")],
        "SeriesDescription": [words[0], words[-1]],
    }
    for where, labels in hints.items():
        if kinds := DERIVED_MAPS.intersection(map(str.upper, labels)):
            return min(kinds), where
    return None


def _with_b0(series: Series) -> Series:
    """The series, with a source for its b0 if it has none of its own.

    It borrows a measured b0 from another run, or else derives one from the scanner's ADC map.
    """
    tables = [_unweighted(series, image) for image in series.images]
    if any(table is None or table.any() for table in tables):
        return series
    donor = _b0_donor(series)
    return replace(series, b0_donor=donor, adc_map=None if donor else _adc_map(series))


def _adc_map(series: Series) -> Path | None:
    """Find the scanner's ADC map of a series, or return None.

    That is the map of the series' own name, or else the folder's only map on its grid, provided
    that no other diffusion image has that grid.
    """
    image = series.images[0]
    root = series.root
    beside = images_in(image.parent, "dwi")
    kinds = {other: _derived_kind(other, root) for other in beside}
    maps = [*images_in(image.parent, "ADC"), *images_in(image.parent, "adc")]
    names = {series.name, *map(name_of, series.images)}
    if named := [each for each in maps if each.name.rpartition("_")[0] in names]:
        return named[0]
    maps += [other for other, kind in kinds.items() if kind and kind[0] in _DIFFUSIVITY_MAPS]
    rivals = [other for other in beside if not kinds[other] and other not in series.images]
    grid = _header(image)[0]
    alike = [
        each for each in maps + rivals if grid and (its := _header(each)[0]) and grid.matches(its)
    ]
    return alike[0] if len(alike) == 1 and alike[0] in maps else None


def _b0_donor(series: Series) -> Path | None:
    """Find the image in a series' folder that can lend it b0 volumes, or return None.

    It must have the same grid, phase encoding and echo time. The same ``MultipartID`` is
    preferred, then a run of b0 volumes only, and then the nearest run.
    """
    image = series.images[0]
    root = series.root
    own = _metadata(image, root)
    grid = _header(image)[0]
    beside = images_in(image.parent, "dwi")
    offers = {}
    for other in beside:
        metadata = _metadata(other, root)
        b0 = _unweighted(series, other)
        its_grid = _header(other)[0]
        if b0 is None or not b0.any() or not (grid and its_grid and grid.matches(its_grid)):
            continue
        parts = "MultipartID" in own and own["MultipartID"] == metadata.get("MultipartID")
        related = parts or _without_run(other) == _without_run(image) or b0.all()
        alike = PhaseEncoding.of(metadata) == PhaseEncoding.of(own) and (
            metadata.get("EchoTime") == own.get("EchoTime")
            and entities_of(other).get("dir") == entities_of(image).get("dir")
        )
        if related and alike and not _derived_kind(other, root):
            steps = beside.index(image) - beside.index(other)
            offers[other] = (not parts, not b0.all(), abs(steps), steps < 0)
    return min(offers, key=offers.__getitem__, default=None)


def only_b0(series: Series) -> bool:
    """Whether a series' b-values show it to have no diffusion-weighted volume."""
    tables = (_unweighted(series, image) for image in series.images)
    return all(table is not None and table.all() for table in tables)


def _unweighted(series: Series, image: Path) -> np.ndarray | None:
    """A boolean (N,) for each of an image's volumes, true for a b0 by the series' threshold.

    Returns None if the image has no readable .bval file.
    """
    bvals = _bvals(image, series.root)
    return None if bvals is None else bvals <= series.options.threshold(bvals)


def _bvals(image: Path, root: Path) -> np.ndarray | None:
    with suppress(InputError):
        return read_bvals(table_of(image, ".bval", root))
    return None


def _metadata(image: Path, root: Path) -> dict[str, Any]:
    with suppress(InputError):
        return metadata_of(image, root)
    return {}


def _header(image: Path) -> tuple[Grid | None, int]:
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        return read_header(image)
    return None, 1


def _without_run(image: Path) -> str:
    return ScanId.of(name_of(image)).without_run


def _shared_name(runs: Sequence[Series]) -> str:
    first, *others = (run.name.split("_") for run in runs)
    return "_".join(part for part in first if all(part in other for other in others))
