"""Hyperfine's diffusion export: one enhanced multi-frame file for each volume.

It follows users' conversion code and the headers of other sequences. No real diffusion file has
been tried.
"""

import re
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import Dataset
from pydicom.pixels import get_decoder

from ...algorithms.dwi.fsl_tables import fsl_to_world
from ...algorithms.dwi.gradients import B0_THRESHOLD
from ...algorithms.dwi.grids import Grid
from ...algorithms.dwi.spheres import normalised
from ...algorithms.errors import InputError, listed, warn
from ..bids.field_strength import PROTON_MHZ_PER_TESLA
from .export import AGAIN, DicomSeries, frame_value, functional_group
from .series import Converted
from .tags import b_values, derived_kinds

#: The private group whose first three entries are a volume's true minimum and maximum, and the
#: stored value of that maximum.
_SCALE_GROUP = 0x0351
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


@dataclass(frozen=True, eq=False)
class _Volume:
    """One volume of a Hyperfine DICOM file, with its b-value in s/mm².

    ``direction`` (3,) is its unit gradient in world RAS+, or zero. ``scale`` is the slope and the
    intercept that turn ``stored`` (X, Y, Z) into true values, if the file has them.
    """

    series: DicomSeries
    path: Path
    stored: np.ndarray
    grid: Grid
    b_value: float
    direction: np.ndarray
    scale: tuple[float, float] | None
    metadata: dict[str, Any]


def is_hyperfine(series: DicomSeries) -> bool:
    """Whether a series is from a Hyperfine scanner."""
    return "hyperfine" in str(series.first.get("Manufacturer", "")).lower()


def convert_hyperfine(found: Sequence[DicomSeries]) -> list[Converted]:
    """Convert Hyperfine's diffusion series, in order, into one scan per grid and echo time.

    Other series record why they are left out. If any series is damaged, no scan is returned.
    """
    volumes: list[_Volume] = []
    for series in found:
        name = series.description.upper()
        if derived_kinds(series.first) or re.search(r"(^|[\W_])ADC([\W_]|$)", name):
            series.leave_out("a map that the scanner derived")
        elif "DWI" in name or any(b_values(series.headers.values())) or _has_group(series.first):
            order = {path: int(h.get("InstanceNumber") or 0) for path, h in series.headers.items()}
            try:
                volumes += [
                    v for path in sorted(order, key=order.__getitem__) for v in _read(path, series)
                ]
            except InputError as error:
                series.refuse(
                    InputError(
                        error.source, f"{Path(error.source).name} {error.cause}", error.remedy
                    )
                )
        else:
            series.leave_out("no diffusion scan, so it may show the face")
    if damaged := [str(each.number) for each in found if each.refusal]:
        for volume in volumes:
            volume.series.leave_out(f"its scan would lack series {listed(damaged)}")
        return []
    groups: list[list[_Volume]] = []
    for volume in volumes:
        group = next((each for each in groups if _alike(each[0], volume)), None)
        group.append(volume) if group else groups.append([volume])
    return list(map(_joined, groups))


def convert_image(series: DicomSeries) -> Converted:
    """Convert the first volume (X, Y, Z) of an anatomical Hyperfine series.

    No b-value is read, and the private scale tags are not applied.
    """
    volume = next(_read(next(iter(series.headers)), series, weighted=False))
    return Converted(volume.stored, volume.grid, volume.metadata, (series,))


def _has_group(header: Dataset) -> bool:
    return "DiffusionBValue" in functional_group(header, "MRDiffusionSequence")


def _read(path: Path, series: DicomSeries, weighted: bool = True) -> Iterator[_Volume]:
    """Yield the volumes of a Hyperfine DICOM file, which belongs to ``series``.

    Unless ``weighted`` is set, no b-value or direction is read, and both are zero. The cause of
    any `InputError` is worded to follow the file's name.
    """
    try:
        file = pydicom.dcmread(path)
        syntax = file.file_meta.TransferSyntaxUID
        if syntax.is_compressed and not get_decoder(syntax).is_available:
            remedy = "Export it uncompressed, or add a decoder with: pip install python-gdcm"
            raise InputError(path, f"is compressed as {syntax.name}", remedy)
        frames = file.pixel_array.reshape(-1, file.Rows, file.Columns)
        scale = _scale(file, path)
        for stack in _stacks(file, len(frames)):
            order, affine = _geometry(file, stack, path)
            stored = frames[order].T.astype(np.float32)
            if scale is None:
                rescale = functional_group(file, "PixelValueTransformationSequence", stack[0])
                stored *= float(rescale.get("RescaleSlope", 1))
                stored += float(rescale.get("RescaleIntercept", 0))
            b_value, direction = (
                _weighting(file, stack[0], path) if weighted else (0.0, np.zeros(3))
            )
            grid = Grid(stored.shape, affine)
            yield _Volume(series, path, stored, grid, b_value, direction, scale, _metadata(file))
    except InputError:
        raise
    except (AttributeError, ValueError, TypeError, RuntimeError, OSError) as error:
        detail = str(error).partition("\n")[0]
        raise InputError(path, f"is truncated or incomplete ({detail})", AGAIN) from None


def _position(file: Dataset, frame: int) -> np.ndarray:
    return np.array(
        functional_group(file, "PlanePositionSequence", frame).ImagePositionPatient, float
    )


def _stacks(file: Dataset, count: int) -> list[list[int]]:
    """The frame indices of each volume among the ``count`` frames of a multi-frame DICOM file.

    The n-th frame at a slice position belongs to the n-th volume.
    """
    places = [tuple(_position(file, frame).round(1)) for frame in range(count)]
    turns = np.array([places[:frame].count(place) for frame, place in enumerate(places)])
    return [np.flatnonzero(turns == turn).tolist() for turn in range(turns.max() + 1)]


def _geometry(file: Dataset, stack: list[int], path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Sort a volume's frame indices ``stack`` into slice order, and return them with its affine.

    The affine (4, 4) leads from (column, row, slice) to world RAS+ mm. Raises `InputError` unless
    the slices are evenly spaced.
    """
    axes = frame_value(file, "PlaneOrientationSequence", "ImageOrientationPatient")
    across, down = np.array(axes, float).reshape(2, 3)
    spacing = np.array(frame_value(file, "PixelMeasuresSequence", "PixelSpacing"), float)
    positions = np.array([_position(file, frame) for frame in stack])
    order = np.argsort(positions @ np.cross(across, down))
    steps = np.diff(positions[order], axis=0)
    whole = len(stack) * len(_stacks(file, int(file.NumberOfFrames))) == file.NumberOfFrames
    if not (whole and len(steps)) or np.ptp(steps, axis=0).max() > 0.05:
        raise InputError(path, "has frames that are not evenly spaced stacks", AGAIN)
    affine = np.eye(4)
    affine[:3] = np.column_stack(
        [across * spacing[1], down * spacing[0], steps.mean(axis=0), positions[order[0]]]
    )
    return np.array(stack)[order], _LPS_TO_RAS @ affine


def _weighting(file: Dataset, frame: int, path: Path) -> tuple[float, np.ndarray]:
    """A frame's b-value in s/mm², and its unit gradient direction (3,) in world RAS+.

    The direction is zero for a b0 and for a trace image.
    """
    group = functional_group(file, "MRDiffusionSequence", frame)
    b_value = None
    vector = np.zeros(3)
    for holder in (file, group, *group.get("DiffusionGradientDirectionSequence", [])):
        b_value = holder.get("DiffusionBValue", b_value)
        vector = np.array(holder.get("DiffusionGradientOrientation") or vector, float)
    for entries in group.get("DiffusionBMatrixSequence") or file.get(
        "DiffusionBMatrixSequence", []
    ):
        names = [["XX", "XY", "XZ"], ["XY", "YY", "YZ"], ["XZ", "YZ", "ZZ"]]
        matrix = [[entries[f"DiffusionBValue{each}"].value for each in row] for row in names]
        values, axes = np.linalg.eigh(np.array(matrix, float))
        b_value = values.sum() if b_value is None else b_value
        # A trace image's matrix has no main axis.
        vector = vector if vector.any() else axes[:, -1] * (values[-1] > 2 * values[-2])
    if b_value is None and not re.search(r"(?i)\bB ?= ?0\b", str(file.get("SeriesDescription"))):
        raise InputError(path, "gives no b-value (0018,9087)", f"{AGAIN}, and keep that tag")
    b_value = float(b_value or 0)
    return b_value, normalised(_LPS_TO_RAS[:3, :3] @ vector) * (b_value > 0)


def _scale(file: Dataset, path: Path) -> tuple[float, float] | None:
    """The slope and intercept from a Hyperfine file's stored values to true ones, or None.

    They come from the private tags of group 0351, in whichever block the writer reserved.
    """
    creators = [each for each in file.group_dataset(_SCALE_GROUP) if each.tag.is_private_creator]
    own = [each.tag.element for each in creators if "hyperfine" in str(each.value).lower()]
    for block in own or [*(each.tag.element for each in creators), 0x10]:
        found = [file.get_item((_SCALE_GROUP, block * 256 + offset)) for offset in range(3)]
        if all(each is not None and each.value not in (None, b"", "") for each in found):
            low, high, top = (_number(file, each.tag) for each in found)
            if np.isfinite([low, high]).all() and low < high and 1 <= top <= 65535:
                return (high - low) / top, low
            cause = f"has the scale tags {low:g}, {high:g} and {top:g}, which make no range"
            raise InputError(path, cause, AGAIN)
    return None


def _number(file: Dataset, tag: int) -> float:
    """Read a private DICOM tag as a number, or NaN if it holds none.

    With implicit value representation the tag is bytes, which are text or a binary number.
    """
    value = None
    with suppress(ValueError, TypeError):
        value = file[tag].value
        return float(value.strip(b"\0 ") if isinstance(value, bytes) else value)
    if not isinstance(value, bytes) or len(value) not in (2, 4, 8):
        return np.nan
    if len(value) == 4 and value[2:] == b"\0\0":
        value = value[:2]
    return struct.unpack({2: "<H", 4: "<f", 8: "<d"}[len(value)], value)[0]


def _metadata(file: Dataset) -> dict[str, Any]:
    def number(group: str, name: str, plain: str, unit: float = 1.0) -> float | None:
        value = functional_group(file, group).get(name) or file.get(plain)
        return round(float(value) / unit, 6) if value else None

    frequency = number("MRImagingModifierSequence", "TransmitterFrequency", "ImagingFrequency")
    texts = {
        "Manufacturer": "Manufacturer",
        "ManufacturersModelName": "ManufacturerModelName",
        **{
            key: key
            for key in (
                "DeviceSerialNumber",
                "SoftwareVersions",
                "PatientPosition",
                "MRAcquisitionType",
            )
        },
    }
    return {key: str(file.get(tag) or "") for key, tag in texts.items()} | {
        "ImagingFrequency": frequency,
        "MagneticFieldStrength": frequency and round(frequency / PROTON_MHZ_PER_TESLA, 3),
        "EchoTime": number("MREchoSequence", "EffectiveEchoTime", "EchoTime", 1000),
        "RepetitionTime": number(
            "MRTimingAndRelatedParametersSequence", "RepetitionTime", "RepetitionTime", 1000
        ),
        "ConversionSoftware": "ulfdmri",
    }


def _alike(one: _Volume, other: _Volume) -> bool:
    times = [each.metadata["EchoTime"] or 0 for each in (one, other)]
    return one.grid.matches(other.grid) and bool(np.isclose(times[0], times[1], rtol=0.05))


def _joined(volumes: list[_Volume]) -> Converted:
    traces = [each for each in volumes if each.b_value > B0_THRESHOLD and not each.direction.any()]
    if any(each.direction.any() for each in volumes) and traces:
        for each in traces:
            each.series.leave_out("a trace image, beside volumes with directions")
        volumes = [each for each in volumes if each not in traces]
    bvals = np.array([each.b_value for each in volumes])
    first = volumes[0]
    if bvals.min() > B0_THRESHOLD:
        warn(f"{first.path.name} has no b0 volume on its grid. Export all of the scan's series.")
    lacking = [each.path.name for each in volumes if each.scale is None]
    if lacking and bvals.max() > B0_THRESHOLD:
        warn(
            f"The scale tags (0351,1000) to (0351,1002) are gone from {listed(lacking)}, as after "
            "anonymising. The volumes were written as stored, each on a scale of its own, and "
            "give no true diffusivity. Export them again with their private tags."
        )
    scales = [(1.0, 0.0) if lacking else each.scale or (1.0, 0.0) for each in volumes]
    data = np.stack(
        [each.stored * a + b for each, (a, b) in zip(volumes, scales, strict=True)], -1
    )
    vectors = np.array([each.direction for each in volumes]) @ fsl_to_world(first.grid.affine)
    origins = tuple(dict.fromkeys(each.series for each in volumes))
    return Converted(data, first.grid, first.metadata, origins, bvals=bvals, vectors=vectors)
