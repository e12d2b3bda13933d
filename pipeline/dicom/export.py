"""Reading a folder or a zip archive of DICOM files, and sorting them into series."""

import re
import struct
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pydicom
from pydicom import Dataset
from pydicom.errors import InvalidDicomError

from ...algorithms.errors import InputError, warn

AGAIN = "Export the series again"


@dataclass(eq=False)
class DicomSeries:
    """One DICOM series, with its files' ``headers`` by path.

    ``fates`` tell the user where it was written, or why it was not. ``refusal`` is the error for
    which a series that was wanted could not be imported.
    """

    headers: dict[Path, Dataset] = field(default_factory=dict)
    fates: list[str] = field(default_factory=list)
    refusal: InputError | None = None

    @property
    def first(self) -> Dataset:
        """The DICOM header of the series' first file."""
        return next(iter(self.headers.values()))

    @property
    def number(self) -> int:
        """The lowest SeriesNumber among the series' files, or 0."""
        return min(int(each.get("SeriesNumber") or 0) for each in self.headers.values())

    @property
    def description(self) -> str:
        """The series' name at the scanner: its SeriesDescription, or else its ProtocolName."""
        text = str(self.first.get("SeriesDescription") or self.first.get("ProtocolName") or "")
        return "".join(filter(str.isprintable, text))

    def __str__(self) -> str:
        return f"Series {self.number} ({self.description or 'no name'})"

    def leave_out(self, reason: str) -> None:
        """Record that the series is not imported, with a clause that says why."""
        self.fates.append(f"Left out: {reason}")

    def refuse(self, error: InputError) -> None:
        """Record the ``error`` for which this DICOM series, though wanted, cannot be imported."""
        self.refusal = InputError(str(self), error.cause, error.remedy)
        self.fates.append(f"Refused: {error.cause}")


@contextmanager
def opened(source: Path) -> Iterator[list[DicomSeries]]:
    """Yield the DICOM series of a folder or zip archive, sorted by number and without duplicates.

    Raises `InputError` unless all are of one person on one day. An archive's files last only until
    the block ends.
    """
    if source.is_dir():
        yield _series(source, source)
        return
    if not source.exists():
        raise InputError(source, "there is no such folder or archive", "Check the path")
    with tempfile.TemporaryDirectory() as folder:
        try:
            with zipfile.ZipFile(source) as archive:
                archive.extractall(folder)
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            cause = f"it is no folder, and cannot be unpacked as a zip archive ({error})"
            raise InputError(source, cause, "Unpack it yourself, and give the folder") from None
        yield _series(Path(folder), source)


def functional_group(header: Dataset, name: str, frame: int = 0) -> Dataset:
    """A DICOM functional group by name: the frame's own, the shared one, or else an empty one."""
    for key, index in (
        ("PerFrameFunctionalGroupsSequence", frame),
        ("SharedFunctionalGroupsSequence", 0),
    ):
        with suppress(AttributeError, IndexError):
            return getattr(getattr(header, key)[index], name)[0]
    return Dataset()


def frame_value(header: Dataset, group: str, name: str, frame: int = 0) -> Any:
    """The DICOM attribute ``name`` in a frame's functional ``group``, or else in the file itself.

    The group may be the frame's own or the shared one. Returns None if the attribute is absent.
    """
    return functional_group(header, group, frame).get(name, header.get(name))


def frame_count(header: Dataset) -> int:
    """The number of frames in a DICOM file. A single-frame file or a mosaic counts as one."""
    return int(header.get("NumberOfFrames") or 1)


def image_types(header: Dataset) -> set[str]:
    """The words of a DICOM file's ImageType and FrameType, in capitals."""
    frame = functional_group(header, "MRImageFrameTypeSequence").get("FrameType")
    return set(re.findall(r"\w+", f"{header.get('ImageType') or ''} {frame or ''}".upper()))


def _series(folder: Path, source: Path) -> list[DicomSeries]:
    found: dict[tuple, DicomSeries] = {}
    seen = set()
    for path in sorted(each for each in folder.rglob("*") if each.is_file()):
        header = _header(path)
        if header is None:
            continue
        # An anonymiser may give all files one UID.
        image = header.get("SOPInstanceUID") or path, _key(header), header.get("InstanceNumber")
        if image not in seen:
            seen.add(image)
            found.setdefault(_key(header), DicomSeries()).headers[path] = header
    if not found:
        raise InputError(source, "it holds no MR image as DICOM", "Check the path")
    whole = [
        each for series in found.values() for each in series.headers.values() if "Rows" in each
    ]
    for what, tags in (("people", ("PatientID", "PatientName")), ("days", ("StudyDate",))):
        if (
            count := len(
                {tuple(str(each.get(tag, "")).rstrip("^") for tag in tags) for each in whole}
            )
        ) > 1:
            cause = f"it holds scans of {count} {what}"
            raise InputError(source, cause, "Import each from a folder of its own")
    return sorted(found.values(), key=lambda series: series.number)


def _header(path: Path) -> Dataset | None:
    """Read an MR image's DICOM header, or return None for any other file.

    The header of a file that is cut short lacks its later entries.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            header = pydicom.dcmread(path, stop_before_pixels=True)
            # Values are parsed only as they are read.
            _key(header), int(header.get("InstanceNumber") or 0)
            kind = getattr(header.file_meta.get("MediaStorageSOPClassUID"), "name", "")
    except InvalidDicomError:
        return None
    except (OSError, EOFError, ValueError, NotImplementedError, struct.error) as error:
        warn(f"{path.name} cannot be read ({error}), so its series may lack an image.")
        return None
    is_image = "MR Image" in kind or ("Rows" in header and header.get("Modality") == "MR")
    if is_image and "Rows" not in header and "SeriesNumber" not in header:
        warn(f"{path.name} is truncated, so its series lacks an image.")
        return None
    return header if is_image else None


def _key(header: Dataset) -> tuple:
    number = int(header.get("SeriesNumber") or 0)
    if "MFSPLIT" in image_types(header) and number >= 1000:
        # Siemens' XA makes a series of each volume, such as 3001 and 3002 of series 3.
        return number // 1000, str(header.get("SeriesDescription"))
    return number, str(header.get("SeriesInstanceUID"))
