"""Pairing a series with what its susceptibility distortion can be estimated from."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ...algorithms.dwi.fsl_tables import read_bvals
from ...algorithms.dwi.grids import Grid
from ...algorithms.dwi.nifti import read_header
from ...algorithms.dwi.phase_encoding import PhaseEncoding, seconds
from ...algorithms.dwi.weighting import TableOptions
from ...algorithms.errors import InputError
from ...algorithms.methods import Choice
from ...algorithms.preprocess.susceptibility.sources import (
    AnatomicalImage,
    FieldMapFiles,
    FieldSource,
    OppositeImage,
)
from .anatomy import CONTRASTS, find_anatomy
from .field_strength import PROTON_MHZ_PER_TESLA
from .series import Series
from .sidecars import entities_of, images_in, inherited, metadata_of, suffix_of, texts

#: The method that each kind of file serves, in order of preference.
_KINDS = {
    "epi": "reverse",
    "dwi": "reverse",
    "sbref": "reverse",
    "phasediff": "fieldmap",
    "phase1": "fieldmap",
    "fieldmap": "fieldmap",
}
_HERTZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / (2 * math.pi), "t": 1e6 * PROTON_MHZ_PER_TESLA}
#: Two encodings are along one axis if they are within this many degrees. By judgement.
_SAME_AXIS = 20.0
#: Of a partner's b0 volumes, this many are read, evenly spread, since some may not be opposite.
_MOST_VOLUMES = 12


class _Link(IntEnum):
    """The evidence that ties a field map or opposite-encoded image to a scan, firmest first."""

    B0FieldSource = 0
    IntendedFor = 1
    session = 2


@dataclass
class Pairing:
    """How a scan's susceptibility distortion is to be corrected, with any ``warnings``.

    ``choice`` is the method and its reason. ``source`` is the opposite-encoded image, field map or
    anatomical image that gives the field, or None if there is no correction.
    """

    choice: Choice
    source: FieldSource | None = None
    warnings: list[str] = field(default_factory=list)


def encoding_of(series: Series, grid: Grid) -> PhaseEncoding | None:
    """A series' phase encoding on its ``grid``, or None if its sidecars give none or disagree.

    A missing polarity comes from the ``dir-`` label, and a missing readout time from the echo
    spacing.
    """
    encoding = series.phase_encoding()
    label = entities_of(series.images[0]).get("dir", "")
    return encoding and encoding.completed(series.sidecars()[0], label, grid)


def pair(series: Series, grid: Grid, requested: str, options: TableOptions) -> Pairing:
    """Choose the method and the files that correct a series' susceptibility distortion.

    ``requested`` is the value of ``--susceptibility``, and ``options`` give the b0 threshold.
    Raises `InputError` if a named method has no data.
    """
    if requested == "none":
        return Pairing(Choice("none", "as requested"))
    if requested == "anatomical":
        if not encoding_of(series, grid):
            raise _missing(series.images[0], "PhaseEncodingDirection")
        image = find_anatomy(series, CONTRASTS)
        return Pairing(
            Choice(requested, f"as requested, from {image.name}"), AnatomicalImage(image)
        )
    faults = []
    for link, image in _candidates(series):
        method = _KINDS[suffix_of(image)]
        if requested not in ("auto", method):
            continue
        try:
            source = _source(series, grid, image, options)
        except InputError as error:
            faults.append(error)
            continue
        if source:
            tie = "the same session" if link is _Link.session else link.name
            choice = Choice(method, f"paired with {image.name}, by {tie}")
            notes = [f"Not used for the distortion: {fault}" for fault in faults]
            return Pairing(choice, source, notes + list(_assumptions(series, source)))
    wanted = {"reverse": "opposite phase encoding", "fieldmap": "field map"}
    missing = f"no usable {wanted.get(requested) or ' or '.join(wanted.values())} belongs to it"
    if requested != "auto":
        remedy = "Add one, link it by IntendedFor, or pass --susceptibility auto"
        raise faults[0] if faults else InputError(series.images[0], missing, remedy)
    if sources := texts(series.sidecars()[0], "B0FieldSource"):
        cause = f"its B0FieldSource {', '.join(sources)} names nothing usable"
        faults = faults or [InputError(series.images[0], cause, "Check B0FieldIdentifier")]
    notes = [f"Susceptibility distortion is not corrected. {fault}" for fault in faults]
    return Pairing(Choice("none", missing), None, notes)


def _candidates(series: Series) -> list[tuple[_Link, Path]]:
    """The subject's images that may give a series' distortion field, each with its BIDS link.

    They are field maps and possibly opposite-encoded images. The firmest link comes first, then
    the same session, then opposite encodings, and then the nearest in time.
    """
    subject = series.root / series.subject
    own = series.sidecars()[0]
    scan = series.images[0]
    found = {}
    for (order, kind), name in product(enumerate(_KINDS), ("fmap", "dwi")):
        for folder in (subject / name, *sorted(subject.glob(f"ses-*/{name}"))):
            for image in set(images_in(folder, kind)) - {*series.images, series.b0_donor}:
                theirs = _metadata(image, series.root)
                if (link := _link(series, own, image, theirs)) is not None:
                    found[link, image] = (
                        link,
                        image.parents[1] != scan.parents[1],
                        _KINDS[kind] != "reverse",
                        kind == "sbref",
                        abs(acquisition_time(theirs) - acquisition_time(own))
                        if acquisition_time(theirs) and acquisition_time(own)
                        else 0,
                        len(entities_of(image).items() ^ entities_of(scan).items()),
                        order,
                        image,
                    )
    return sorted(found, key=found.__getitem__)


def _link(
    series: Series, own: dict[str, Any], image: Path, theirs: dict[str, Any]
) -> _Link | None:
    """How a field map or opposite-encoded ``image`` is tied to a series, or None if it is not.

    ``own`` is the series' sidecar, and ``theirs`` the image's. An image that BIDS ties only to
    other scans gives None.
    """
    wanted, offered = set(texts(own, "B0FieldSource")), set(texts(theirs, "B0FieldIdentifier"))
    if offered & (wanted or set(texts(own, "B0FieldIdentifier"))):
        return _Link.B0FieldSource
    targets = {Path(text).name.partition(".")[0] for text in texts(theirs, "IntendedFor")}
    if targets & {each.name.partition(".")[0] for each in series.images}:
        return _Link.IntendedFor
    session = series.images[0].parents[1]
    if image.parents[1] != session or targets or (wanted and offered):
        return None
    others = (
        each for each in session.glob("*/sub-*.nii*") if offered and each.parent != image.parent
    )
    taken = any(offered & {*texts(_metadata(e, series.root), "B0FieldSource")} for e in others)
    return None if taken else _Link.session


def _metadata(image: Path, root: Path) -> dict[str, Any]:
    with suppress(InputError):
        return metadata_of(image, root)
    return {}


def acquisition_time(metadata: Mapping[str, Any]) -> float:
    """A sidecar's AcquisitionTime in seconds since midnight, or 0."""
    with suppress(ValueError):
        hours, minutes, rest = map(float, str(metadata.get("AcquisitionTime")).split(":"))
        return 3600 * hours + 60 * minutes + rest
    return 0.0


def _source(
    series: Series, grid: Grid, image: Path, options: TableOptions
) -> OppositeImage | FieldMapFiles | None:
    """The ``image`` as an opposite-encoded b0 or a field map for a series on ``grid``.

    Returns None if it is neither, as for a repeat of the scan. It is read once here, so that a
    damaged file raises `InputError` before any processing.
    """
    reverse = _KINDS[suffix_of(image)] == "reverse"
    source = (
        _opposite(series, grid, image, options) if reverse else _field_map(series, grid, image)
    )
    if source:
        source.read()
    return source


def _opposite(
    series: Series, grid: Grid, image: Path, options: TableOptions
) -> OppositeImage | None:
    """Select an image's b0 volumes, if its phase encoding is opposite to a series' on ``grid``.

    Returns None for a file that is plainly no partner, such as a repeat of the scan. Raises
    `InputError` if it lies in fmap/ or has another ``dir-`` label, and yet cannot be used.
    """
    metadata = metadata_of(image, series.root)
    own = encoding_of(series, grid)
    labels = [entities_of(each).get("dir", "") for each in (series.images[0], image)]
    meant = image.parent.name == "fmap" or (all(labels) and labels[0] != labels[1])
    if own is None or (encoding := PhaseEncoding.of(metadata)) is None:
        if meant:
            raise _missing(image if own else series.images[0], "PhaseEncodingDirection")
        return None
    its_grid, count = read_header(image)
    encoding = encoding.completed(metadata, labels[1], its_grid)
    cosine = float(own.world_axis(grid) @ encoding.world_axis(its_grid))
    if abs(cosine) < math.cos(math.radians(_SAME_AXIS)):
        if meant:
            raise InputError(
                image, "its phase encoding is along another axis", "Give an opposite one"
            )
        return None
    polarities = (own.sign or 0) * (encoding.sign or 0) * cosine
    if polarities > 0 or (not polarities and (not meant or labels[0] == labels[1] != "")):
        return None
    volumes = np.arange(count)
    if tables := inherited(image, ".bval", series.root):
        bvals = read_bvals(tables[-1])
        if len(bvals) != count:
            cause = f"it has {len(bvals)} b-values for {count} volumes"
            raise InputError(tables[-1], cause, "Give one b-value per volume")
        volumes = volumes[bvals <= options.threshold(bvals)]
    if not len(volumes):
        if meant:
            raise InputError(image, "it has no b0 volume", "Give an opposite b0")
        return None
    spread = np.unique(np.linspace(0, len(volumes) - 1, _MOST_VOLUMES).round().astype(int))
    return OppositeImage(image, tuple(volumes[spread].tolist()), encoding)


def _field_map(series: Series, grid: Grid, image: Path) -> FieldMapFiles:
    own = encoding_of(series, grid)
    metadata = metadata_of(image, series.root)
    kind = suffix_of(image)
    if own is None or own.sign is None:
        raise _missing(series.images[0], "PhaseEncodingDirection")
    if own.readout_time is None:
        raise _missing(series.images[0], "TotalReadoutTime")
    magnitude = _sibling(image, "magnitude1") or _sibling(image, "magnitude")
    images, times = [image], [metadata.get("EchoTime1"), metadata.get("EchoTime2")]
    if kind == "phase1":
        if (second := _sibling(image, "phase2")) is None:
            raise InputError(image, "its phase2 image is missing", "Put it beside it")
        images.append(second)
        times = [metadata_of(each, series.root).get("EchoTime") for each in images]
    first, last = map(seconds, times)
    gap = last - first if first and last else 0
    if kind == "fieldmap":
        if (unit := _HERTZ_PER_UNIT.get(str(metadata.get("Units")).lower())) is None:
            raise _missing(image, "Units of Hz, rad/s or T")
        return FieldMapFiles((image,), magnitude, None, unit, 1 / abs(gap) if gap else None)
    if not gap:
        raise _missing(image, "two different echo times in seconds")
    # A difference is always the later echo's phase less the earlier one's.
    return FieldMapFiles(tuple(images), magnitude, gap if kind == "phase1" else abs(gap))


def _sibling(image: Path, suffix: str) -> Path | None:
    name = image.name.rpartition("_")[0]
    return next(iter(sorted(image.parent.glob(f"{name}_{suffix}.nii*"))), None)


def _missing(image: Path, entry: str) -> InputError:
    return InputError(
        image, f"its sidecar gives no {entry}", "Add that, from the scanner's protocol"
    )


def _assumptions(series: Series, source: FieldSource) -> Iterator[str]:
    """Yield a warning if a field map is applied with a guessed phase-encoding polarity.

    There is none if the field map has a magnitude image, which would show a wrong guess.
    """
    stated = series.phase_encoding()
    unchecked = isinstance(source, FieldMapFiles) and not source.magnitude
    if unchecked and stated and stated.sign is None:
        yield (
            "The sidecar gives no polarity of the phase encoding, so it was taken from the dir- "
            "label. If that is wrong, the distortion was doubled: look at the report's figure."
        )
