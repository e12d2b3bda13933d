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
from .series import Series, name_of, table_of
from .sidecars import entities_of, images_in, metadata_of, texts

#: What scanners call the maps that they derive.
DERIVED_MAPS = {"ADC", "EADC", "DADC", "EXP", "FA", "COLFA", "MD", "TENSOR"}


def series_of(images: Sequence[Path], root: Path) -> list[Series]:
    """One series for each image, but runs of one volume each are joined, and maps left out."""
    folders, found = defaultdict(list), []
    for image in images:
        folders[image.parent].append(image)
    for own in folders.values():
        ignored = {image: why for image in own if (why := _why_derived(image, root))}
        joined = _joined([image for image in own if image not in ignored], root)
        usable = [replace(series, b0_donor=_b0_donor(series)) for series in joined]
        donors = {series.b0_donor for series in usable}
        found += [
            replace(series, ignored=tuple(ignored.items()))
            for series in usable
            if series.images[0] not in donors or not only_b0(series)
        ]
    return found


def combined(found: Sequence[Series]) -> list[Series]:
    """One series for each session, or for each ``MultipartID`` in it, named by what all share."""
    groups, result = defaultdict(list), []
    for series in found:
        groups[
            (series.name,) if only_b0(series) else (series.folder, multipart_id(series))
        ].append(series)
    names = [_shared_name(runs) for runs in groups.values()]
    for name, runs in zip(names, groups.values(), strict=True):
        images = tuple(image for run in runs for image in run.images)
        name = name if names.count(name) == 1 else runs[0].name
        joined = Series(name, images, runs[0].root, ignored=runs[0].ignored, runs=tuple(runs))
        result.append(joined if len(runs) > 1 else runs[0])
    return result


def multipart_id(series: Series) -> str | None:
    """The label by which BIDS asks for several runs to be combined."""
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


def _why_derived(image: Path, root: Path) -> str | None:
    if _header(image)[1] > 1 and _unweighted(image, root) is not None:
        return None
    metadata, entities = _metadata(image, root), entities_of(image)
    # Such as "ADC mapping" and "dwi_ADC". A protocol's own name may mention maps in its middle.
    words = re.split(r"[\W_]+", str(metadata.get("SeriesDescription", "")))
    hints = {
        "ImageType": texts(metadata, "ImageType"),
        "name": [entities.get(key, "") for key in ("acq", "rec", "desc")],
        "SeriesDescription": [words[0], words[-1]],
    }
    for where, labels in hints.items():
        if kinds := DERIVED_MAPS.intersection(map(str.upper, labels)):
            return f"its {where} marks it as the scanner's {min(kinds)} map"
    return None


def _b0_donor(series: Series) -> Path | None:
    """For a series with no b0, the nearest like run that has some, and best one with no more."""
    image, root = series.images[0], series.root
    tables = [_unweighted(each, root) for each in series.images]
    if any(table is None or table.any() for table in tables):
        return None
    own, grid, beside = _metadata(image, root), _header(image)[0], images_in(image.parent, "dwi")
    offers = {}
    for other in beside:
        metadata, b0, its_grid = (
            _metadata(other, root),
            _unweighted(other, root),
            _header(other)[0],
        )
        if b0 is None or not b0.any() or not (grid and its_grid and grid.matches(its_grid)):
            continue
        parts = "MultipartID" in own and own["MultipartID"] == metadata.get("MultipartID")
        related = parts or _without_run(other) == _without_run(image) or b0.all()
        alike = PhaseEncoding.of(metadata) == PhaseEncoding.of(own) and (
            metadata.get("EchoTime") == own.get("EchoTime")
            and entities_of(other).get("dir") == entities_of(image).get("dir")
        )
        if related and alike and not _why_derived(other, root):
            steps = beside.index(image) - beside.index(other)
            offers[other] = (not parts, not b0.all(), abs(steps), steps < 0)
    return min(offers, key=offers.__getitem__, default=None)


def only_b0(series: Series) -> bool:
    """Whether its tables name no weighted volume."""
    tables = (_unweighted(image, series.root) for image in series.images)
    return all(table is not None and table.all() for table in tables)


def _unweighted(image: Path, root: Path) -> np.ndarray | None:
    with suppress(InputError):
        bvals = read_bvals(table_of(image, ".bval", root))
        return bvals <= TableOptions().threshold(bvals)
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
    return re.sub(r"_run-[^_]+", "", name_of(image))


def _shared_name(runs: Sequence[Series]) -> str:
    first, *others = (run.name.split("_") for run in runs)
    return "_".join(part for part in first if all(part in other for other in others))
