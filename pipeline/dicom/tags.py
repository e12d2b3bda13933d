"""What a series' own tags say: what kind it is, where its slices lie, and its b-values."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from pydicom import Dataset

from ...algorithms.dwi.gradients import B0_THRESHOLD
from ...algorithms.errors import InputError
from ..bids.grouping import DERIVED_MAPS
from .export import AGAIN, DicomSeries, frame_count, frame_value, image_types

#: Where Siemens, GE, Philips and United Imaging keep the b-value, by the start of their name.
_PRIVATE_B = {"SI": 0x0019100C, "GE": 0x00431039, "PH": 0x20011003, "UI": 0x00651009}
#: A step between slices may differ from the usual one by this share. By judgement.
_UNEVEN = 0.05
#: In mm. Finer pixels are those of an anatomical image. By judgement.
_FINEST_PIXEL = 1.5
_COMPUTED = DERIVED_MAPS | {"CALC_BVALUE", "TENSOR_B0"}


def derived_kinds(header: Dataset) -> set[str]:
    """The kinds of scanner-computed map, such as ``ADC``, that a file's image type names."""
    return image_types(header) & _COMPUTED


def b_values(headers: Iterable[Dataset]) -> set[float]:
    """All b-values in s/mm² that the files state, in the standard's tag or their maker's."""
    found = set()
    for header in headers:
        values = [
            frame_value(header, "MRDiffusionSequence", "DiffusionBValue", frame)
            for frame in range(frame_count(header))
        ]
        private = header.get(_PRIVATE_B.get(str(header.get("Manufacturer")).upper()[:2], 0))
        # GE's other sequences use that tag for something else.
        usable = "EP" in str(header.get("ScanningSequence"))
        if private is not None and private.VR != "UN" and usable and values[0] is None:
            values = [private.value[0] if private.VM > 1 else private.value]
        with suppress(TypeError, ValueError):
            # GE may add 10⁹.
            found |= {float(str(each)) % 1e9 for each in values if each is not None}
    return found


def is_echo_planar(series: DicomSeries) -> bool:
    """Whether a DICOM series was read out by echo-planar imaging."""
    header = series.first
    return (
        "EP" in str(header.get("ScanningSequence"))
        or "YES" in str(header.get("EchoPlanarPulseSequence"))
        or bool(re.search(r"(?i)EPI|Dwi", _sequence(header)))
    )


def is_spin_echo(series: DicomSeries) -> bool:
    """Whether a DICOM series has a spin echo, unlike a functional scan."""
    header = series.first
    stated = f"{header.get('ScanningSequence')} {header.get('EchoPulseSequence')}"
    return bool(re.search(r"SE|SPIN", stated) or re.search(r"epse|ep_b|SEEPI", _sequence(header)))


def is_diffusion(series: DicomSeries) -> bool:
    """Whether a series is diffusion-weighted: by its type, its b-values or, if EPI, its name."""
    named = re.search(r"(?i)DWI|DTI|DKI|DIFF|TENSOR|HARDI", series.description)
    return (
        "DIFFUSION" in image_types(series.first)
        or max(b_values(series.headers.values()), default=0) > B0_THRESHOLD
        or bool(named and is_echo_planar(series))
    )


def may_be_field_map(series: DicomSeries) -> bool:
    """Whether a DICOM series may be a field map, as its pixels of 1.5 mm or more suggest.

    Pixels of 0.75 mm will do if it is named as a field map.
    """
    spacing = frame_value(series.first, "PixelMeasuresSequence", "PixelSpacing") or 0
    named = re.search(r"(?i)field|b0|fmap", f"{series.description} {image_types(series.first)}")
    return bool(np.min(np.array(spacing, float)) >= _FINEST_PIXEL / (2 if named else 1))


def is_mosaic(header: Dataset) -> bool:
    """Whether a DICOM file is a mosaic: one picture that holds all of a volume's slices."""
    return bool(image_types(header) & {"MOSAIC", "VFRAME"})


def slice_places(series: DicomSeries, headers: Iterable[Dataset]) -> np.ndarray:
    """The sorted positions (S,) in mm, along their normal, of the slices in DICOM ``headers``.

    Raises an `InputError` that names the ``series`` unless they are evenly spaced, and each has as
    many images as the others.
    """
    counts: Counter[float] = Counter()
    for header in headers:
        for frame in range(frame_count(header)):
            axes = frame_value(
                header, "PlaneOrientationSequence", "ImageOrientationPatient", frame
            )
            corner = frame_value(header, "PlanePositionSequence", "ImagePositionPatient", frame)
            if np.size(np.array(axes)) != 6 or np.size(np.array(corner)) != 3:
                raise InputError(str(series), "an image does not say where it lies", AGAIN)
            place = np.cross(*np.array(axes, float).reshape(2, 3)) @ np.array(corner, float)
            counts[next((each for each in counts if abs(each - place) < 0.05), place)] += 1
    places = np.array(sorted(counts))
    if (fewest := min(counts.values())) < (most := max(counts.values())):
        short = sum(count < most for count in counts.values())
        raise InputError(
            str(series),
            f"it is incomplete: {short} of its {len(places)} slices have as few as {fewest} "
            f"images, and the others {most}",
            f"{AGAIN}. If the scan was stopped, remove the files of its last volume",
        )
    steps = np.diff(places)
    if len(steps) and steps.max() > (1 + _UNEVEN) * steps.min():
        at = int(steps.argmax()) + 1
        raise InputError(
            str(series),
            f"it has a gap: slices {at} and {at + 1}, counting from 1, are {steps.max():.3g} mm "
            f"apart, and others {steps.min():.3g} mm",
            f"{AGAIN}, with all of its slices",
        )
    return places


def _sequence(header: Dataset) -> str:
    """A file's pulse sequence names as one string, with the one in Philips' private tag."""
    technique = getattr(header.get(0x20011020), "value", "")
    return f"{header.get('SequenceName')} {header.get('PulseSequenceName')} {technique}"
