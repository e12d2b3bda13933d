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

from ...algorithms.dwi.fsl_tables import fsl_to_world
from ...algorithms.dwi.gradients import B0_THRESHOLD
from ...algorithms.dwi.grids import Grid
from ...algorithms.dwi.spheres import normalised
from ...algorithms.errors import InputError, listed, warn
from ..bids.field_strength import PROTON_MHZ_PER_TESLA
from .series import Converted

#: The private tags of a volume's true minimum and maximum, and of the stored value of that
#: maximum.
_SCALE_TAGS = (0x03511000, 0x03511001, 0x03511002)
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_AGAIN = "Export the series again"


@dataclass(frozen=True, eq=False)
class _Volume:
    """``scale`` is the slope and the intercept that give true values, if the file has them."""

    path: Path
    stored: np.ndarray
    grid: Grid
    b_value: float
    direction: np.ndarray
    scale: tuple[float, float] | None
    metadata: dict[str, Any]


def is_hyperfine(header: Dataset) -> bool:
    """Whether a file is from a Hyperfine scanner."""
    return "hyperfine" in str(header.get("Manufacturer", "")).lower()


def convert_hyperfine(headers: Sequence[tuple[Path, Dataset]]) -> Iterator[Converted]:
    """One series for each grid and sequence among the diffusion volumes, in their order."""
    groups: list[list[_Volume]] = []
    for path, header in sorted(headers, key=lambda each: (_order(each[1]), each[0])):
        if _is_derived(header):
            print(f"Left out {path.name}: a map that the scanner derived.")
        elif _is_diffusion(header):
            volume = _read(path)
            group = next((each for each in groups if _alike(each[0], volume)), None)
            group.append(volume) if group else groups.append([volume])
    yield from map(_joined, groups)


def _order(header: Dataset) -> tuple[int, int]:
    return int(header.get("SeriesNumber") or 0), int(header.get("InstanceNumber") or 0)


def _description(header: Dataset) -> str:
    return str(header.get("SeriesDescription", "")).upper()


def _is_derived(header: Dataset) -> bool:
    frame = _group(header, "MRImageFrameTypeSequence")
    kinds = {*header.get("ImageType", []), *frame.get("FrameType", [])}
    return bool(
        kinds & {"ADC", "EADC", "FA"} or re.search(r"(^|[\W_])ADC([\W_]|$)", _description(header))
    )


def _is_diffusion(header: Dataset) -> bool:
    return "DiffusionBValue" in _group(header, "MRDiffusionSequence") or "DWI" in _description(
        header
    )


def _group(header: Dataset, name: str, frame: int = 0) -> Dataset:
    """A functional group: the frame's own, or the shared one, or else an empty one."""
    for key, index in (
        ("PerFrameFunctionalGroupsSequence", frame),
        ("SharedFunctionalGroupsSequence", 0),
    ):
        with suppress(AttributeError, IndexError):
            return getattr(getattr(header, key)[index], name)[0]
    return Dataset()


def _read(path: Path) -> _Volume:
    try:
        file = pydicom.dcmread(path)
        frames = file.pixel_array.reshape(-1, file.Rows, file.Columns)
        order, affine = _geometry(file, len(frames), path)
        b_value, direction = _weighting(file, path)
    except InputError:
        raise
    except (AttributeError, ValueError, TypeError, RuntimeError, OSError) as error:
        detail = str(error).partition("\n")[0]
        raise InputError(path, f"it is truncated or incomplete ({detail})", _AGAIN) from None
    rescale = _group(file, "PixelValueTransformationSequence")
    stored = frames[order].T.astype(np.float32)
    scale = _scale(file, path)
    if scale is None:
        stored = stored * float(rescale.get("RescaleSlope", 1)) + float(
            rescale.get("RescaleIntercept", 0)
        )
    return _Volume(
        path, stored, Grid(stored.shape, affine), b_value, direction, scale, _metadata(file)
    )


def _geometry(file: Dataset, count: int, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The frames' order through the head, and the affine of (column, row, frame) to RAS+."""
    plane, measures = (
        _group(file, "PlaneOrientationSequence"),
        _group(file, "PixelMeasuresSequence"),
    )
    across, down = np.array(
        plane.get("ImageOrientationPatient") or file.ImageOrientationPatient, float
    ).reshape(2, 3)
    between_rows, between_columns = map(float, measures.get("PixelSpacing") or file.PixelSpacing)
    positions = np.array(
        [_group(file, "PlanePositionSequence", i).ImagePositionPatient for i in range(count)],
        float,
    )
    order = np.argsort(positions @ np.cross(across, down))
    steps = np.diff(positions[order], axis=0)
    if not len(steps) or not steps.any() or np.ptp(steps, axis=0).max() > 0.05:
        raise InputError(path, "its frames are not one evenly spaced stack", _AGAIN)
    affine = np.eye(4)
    affine[:3] = np.column_stack(
        [across * between_columns, down * between_rows, steps.mean(axis=0), positions[order[0]]]
    )
    return order, _LPS_TO_RAS @ affine


def _weighting(file: Dataset, path: Path) -> tuple[float, np.ndarray]:
    """The b-value, and the direction in RAS+, which is zero for a b0 and for a trace."""
    diffusion = _group(file, "MRDiffusionSequence")
    if (b_value := diffusion.get("DiffusionBValue")) is None:
        if not re.search(r"\bB ?= ?0\b", _description(file)):
            raise InputError(
                path, "it gives no b-value in (0018,9117)", f"{_AGAIN}, without removing that tag"
            )
        b_value = 0
    holder = (diffusion.get("DiffusionGradientDirectionSequence") or [diffusion])[0]
    vector = np.array(holder.get("DiffusionGradientOrientation") or [0, 0, 0], float)
    return float(b_value), normalised(_LPS_TO_RAS[:3, :3] @ vector) * (b_value > 0)


def _scale(file: Dataset, path: Path) -> tuple[float, float] | None:
    if any(tag not in file or file[tag].value in (None, b"", "") for tag in _SCALE_TAGS):
        return None
    low, high, top = (_number(file[tag].value) for tag in _SCALE_TAGS)
    if not (np.isfinite([low, high]).all() and low < high and 1 <= top <= 65535):
        cause = (
            f"its scale tags (0351,1000) to (0351,1002) make no range: {low:g}, {high:g}, {top:g}"
        )
        raise InputError(path, cause, _AGAIN)
    return (high - low) / top, low


def _number(value: Any) -> float:
    """With implicit types a private tag is bytes, which are text or a binary number."""
    with suppress(ValueError, TypeError):
        return float(value.strip(b"\0 ") if isinstance(value, bytes) else value)
    if not isinstance(value, bytes) or len(value) not in (2, 4, 8):
        return np.nan
    if len(value) == 4 and value[2:] == b"\0\0":
        value = value[:2]
    return struct.unpack({2: "<H", 4: "<f", 8: "<d"}[len(value)], value)[0]


def _metadata(file: Dataset) -> dict[str, Any]:
    def number(group: str, name: str, plain: str, unit: float = 1.0) -> float | None:
        value = _group(file, group).get(name) or file.get(plain)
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
        print(
            f"Left out {listed([each.path.name for each in traces])}: weighted, but with no "
            "direction."
        )
        volumes = [each for each in volumes if each not in traces]
    bvals, first = np.array([each.b_value for each in volumes]), volumes[0]
    if bvals.min() > B0_THRESHOLD or bvals.max() <= B0_THRESHOLD:
        lack = "b0" if bvals.min() > B0_THRESHOLD else "weighted"
        warn(
            f"{first.path.name} has no {lack} volume on its grid. Export all of the scan's series."
        )
    if lacking := [each.path.name for each in volumes if each.scale is None]:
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
    return Converted(data, first.grid.affine, first.metadata, "dwi", bvals, vectors)
