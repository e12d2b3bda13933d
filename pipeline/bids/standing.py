"""Which of an output folder's scans count, and why the others do not.

A scan's last results and its last unsuccessful attempt are stored apart. Results count until newer
ones of the same series replace them, or until their own input changes or leaves the dataset.
"""

import gzip
import os
import struct
import zlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from ...algorithms.errors import InputError
from ...outputs import names
from ...outputs.identity import ScanId
from ...outputs.record import ProcessingRecord, State
from ...outputs.staleness import is_empty
from .series import is_inferred, name_of

WAITING = "It has no outputs yet. Run the participant level, which does it or says why it cannot."
_TRIED = "The last run was refused or failed, as the report says, so the earlier results count."
_NO_IMAGE = "The image is gone from the dataset, but its other files are there, so it counts."


@dataclass(frozen=True)
class Standing:
    """The status of a scan's outputs: its ``state``, such as done, failed or superseded.

    ``reason`` explains the state in sentences, or is any caveat if the scan is done. ``results``
    is the record of its last successful run, and ``attempt`` that of a later failed or refused
    one.
    """

    scan: ScanId
    state: State
    reason: str = ""
    results: ProcessingRecord | None = None
    attempt: ProcessingRecord | None = None

    @property
    def covers(self) -> list[str]:
        """The names of the dataset's other scans that went into this one, or were skipped."""
        record = self.results or self.attempt
        return record.covers if record else []


@dataclass(frozen=True)
class Inputs:
    """The diffusion files of the BIDS dataset at ``root``, which show if results are outdated."""

    root: Path

    @cached_property
    def images(self) -> set[str]:
        """The names of the dataset's series that have an image, or a link to one."""
        return self._names("sub-*", "dwi.nii*")

    def remain(self, subject: str) -> set[str]:
        """The names of a subject's series with any file left in the dataset, if only a .bval.

        ``subject`` may be a glob pattern.
        """
        return self._names(subject, "dwi.*")

    def marks(self, paths: Iterable[Path]) -> dict[str, str]:
        """The CRC-32, in hex, of each file's content, by the file's path within the dataset."""
        return {path.relative_to(self.root).as_posix(): _mark(path) for path in paths}

    def changed(self, record: ProcessingRecord, remaining: set[str]) -> str | None:
        """The name of the first of a record's input files whose checksum has changed, or None.

        ``remaining`` names the series that still have any file in the dataset. An absent file
        counts as changed only if it is the image of a series that is not among them.
        """
        for name, mark in record.inputs.items():
            path = self.root / name
            if ".nii" in path.suffixes:
                # It may have been compressed since, or unpacked.
                path = next(path.parent.glob(path.name.removesuffix(".gz") + "*"), path)
            if _mark(path) not in (mark, "") or (
                "_dwi.nii" in name and name_of(path) not in remaining
            ):
                return path.name
        return None

    def _names(self, subject: str, suffix: str) -> set[str]:
        paths = scan_files(self.root, subject, suffix)
        return {name_of(path) for path in paths if not is_inferred(path)}


def standings(root: Path, subject: str, inputs: Inputs | None = None) -> list[Standing]:
    """The status of each of a subject's scans with a record in the output ``root``, by name.

    With the dataset's ``inputs``, results whose input files changed or were removed are marked so.
    """
    paths = [
        path
        for kind in (names.RECORD, names.ATTEMPT)
        for path in (root / subject / "log").glob(kind.of("*"))
    ]
    scans = sorted({ScanId.of(path.name.rpartition("_")[0]) for path in paths})
    found = [_stored(root, scan) for scan in scans]
    if inputs:
        remaining = inputs.remain(subject)
        found = [_against_inputs(each, inputs, remaining) for each in found]
    return sorted(_newest_of_each_series(root, found), key=lambda each: each.scan)


def all_standings(
    root: Path, inputs: Inputs | None, tabled: Collection[ScanId]
) -> Iterator[Standing]:
    """Yield the status of each scan with a record or tables in ``root``, or an input image.

    ``root`` is the output folder, and ``tabled`` are the scans that have tables there. A series
    that went into a combined scan is not listed as waiting, and failed runs of series that have
    results already are left out.
    """
    # A dataset without any scan only describes the people of a folder of tables.
    remaining = inputs.remain("sub-*") if inputs else set()
    subjects = [folder.name for folder in root.glob("sub-*") if folder.is_dir()]
    found = [
        each for name in subjects for each in standings(root, name, inputs if remaining else None)
    ]
    bare = set(tabled) - {each.scan for each in found}
    compared = any(scan.name in remaining for scan in tabled)
    for each in (Standing(scan, State.DONE) for scan in bare):
        found.append(
            _without_input(each) if compared and each.scan.name not in remaining else each
        )
    done = series_of(each for each in found if each.state is State.DONE)
    yield from (
        each
        for each in found
        # A run that was refused or cut short says nothing of series that have results already.
        if each.results or not each.attempt or not set(each.covers or [each.scan.name]) <= done
    )
    tried = series_of(
        each for each in found if each.state in (State.DONE, State.REFUSED, State.FAILED)
    )
    named = tried | {each.scan.name for each in found}
    # Version 0.1.0 did not record that it joined runs of one volume each.
    joined = {each.scan.name for each in found if not each.covers}
    for scan in map(ScanId.of, inputs.images - named if inputs else ()):
        if scan.without_run not in joined:
            yield Standing(scan, State.WAITING, WAITING)


def series_of(found: Iterable[Standing]) -> set[str]:
    """The names of the scans in ``found``, and of the other series that their records cover."""
    return {name for each in found for name in (each.scan.name, *each.covers)}


def stored_records(root: Path, scan: ScanId) -> list[ProcessingRecord | None]:
    """Load two records from the output ``root``: a scan's results, and any later failed run.

    Each is None if its file is absent. In outputs of earlier versions, the first may be a failure.
    """
    paths = [names.record_path(root, scan.name, kind) for kind in (names.RECORD, names.ATTEMPT)]
    results = ProcessingRecord.load(paths[0]) if paths[0].exists() else None
    try:
        return [results, ProcessingRecord.load(paths[1]) if paths[1].exists() else None]
    except InputError as error:
        return [results, ProcessingRecord(scan=scan.name, failure=str(error))]


def scan_files(root: Path, subject: str, suffix: str) -> Iterable[Path]:
    """A subject's files below ``root`` in the dwi/ of any session, named ``sub-*_<suffix>``.

    The subject and the suffix may be glob patterns.
    """
    for folder in ("dwi", "ses-*/dwi"):
        yield from root.glob(f"{subject}/{folder}/sub-*_{suffix}")


def _stored(root: Path, scan: ScanId) -> Standing:
    try:
        results, attempt = stored_records(root, scan)
    except InputError as error:
        return Standing(scan, State.DAMAGED, str(error))
    if results and results.failure:
        results, attempt = None, attempt or results
    if results and is_empty(results):
        results = None
    of_another_input = results and attempt and attempt.source not in ("", results.source)
    if results and not of_another_input:
        return Standing(scan, State.DONE, _TRIED if attempt else "", results, attempt)
    if attempt:
        verb = "was refused" if attempt.state is State.REFUSED else "failed"
        return Standing(scan, attempt.state, f"It {verb}: {attempt.failure}", results, attempt)
    return Standing(scan, State.WAITING, WAITING)


def _against_inputs(standing: Standing, inputs: Inputs, remaining: set[str]) -> Standing:
    results, attempt = standing.results, standing.attempt
    # Version 0.1.0 did not record that it joined runs of one volume each.
    joined = () if results and results.inputs else (ScanId.of(n).without_run for n in remaining)
    if not series_of([standing]) & {*remaining, *joined}:
        return _without_input(standing)
    if not results or not results.inputs:
        return standing
    if not (changed := inputs.changed(results, remaining)):
        # The input may have been put back since an attempt on another.
        gone = series_of([standing]) & remaining - inputs.images
        caveat = _TRIED if attempt else _NO_IMAGE if gone else ""
        return replace(standing, state=State.DONE, reason=caveat)
    if attempt and standing.state is not State.DONE:
        return standing
    reason = (
        f"{changed} has changed or gone since it was processed. Unless newer results have taken "
        "its place, run the participant level again."
    )
    return replace(standing, state=State.SUPERSEDED, reason=reason)


def _without_input(standing: Standing) -> Standing:
    """The ``standing`` marked as that of a scan that was removed from the dataset, or renamed."""
    reason = "The dataset no longer has it under this name. Its outputs were left as they are."
    return replace(standing, state=State.WITHOUT_INPUT, reason=reason)


def _newest_of_each_series(root: Path, found: Sequence[Standing]) -> Iterable[Standing]:
    """Yield the scans' statuses, with results marked superseded where newer ones share a series.

    A combined scan and one of its runs share a series, for instance. ``root`` is the output
    folder.
    """

    def age(each: Standing) -> tuple[int, float]:
        assert each.results
        return -each.results.serial, -names.record_path(root, each.scan.name).stat().st_mtime

    def series(each: Standing) -> set[str]:
        assert each.results
        return set(each.results.runs or [each.scan.name])

    counted: list[Standing] = []
    yield from (each for each in found if each.state is not State.DONE)
    for each in sorted((each for each in found if each.state is State.DONE), key=age):
        newer = [
            other.scan.name
            for other in counted
            if series(other) & series(each)
            or each.scan.name in other.covers
            or other.scan.name in each.covers
        ]
        if newer:
            reason = f"The newer results of {', '.join(newer)} take its place."
            each = replace(each, state=State.SUPERSEDED, reason=reason)
        else:
            counted.append(each)
        yield each


def _mark(path: Path) -> str:
    """A CRC-32 of a file's content in hex, which ignores compression and a table's spacing.

    It is empty for a file that cannot be opened, and ``damaged`` for one that cannot be unpacked.
    """
    try:
        if ".nii" not in path.suffixes:
            return f"{zlib.crc32(b' '.join(path.read_bytes().split())):08x}"
        if path.suffix == ".gz":
            # A gzip file ends with the checksum and the size of its content, unless it has parts.
            with path.open("rb") as file:
                stored = file.seek(-8, os.SEEK_END)
                checksum, size = struct.unpack("<II", file.read())
            if size > stored:
                return f"{checksum:08x}"
        content = path.read_bytes()
        return f"{zlib.crc32(gzip.decompress(content) if path.suffix == '.gz' else content):08x}"
    except (OSError, EOFError, zlib.error):
        return "damaged" * os.access(path, os.R_OK)
