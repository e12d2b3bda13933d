"""Converting a series that is not Hyperfine's by dcm2niix, checked against its files."""

import re
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import dcm2niix
import numpy as np
import pydicom
from pydicom import Dataset
from pydicom.pixels.utils import get_expected_length

from ...algorithms.dwi.fsl_tables import read_table
from ...algorithms.dwi.gradients import B0_THRESHOLD
from ...algorithms.dwi.nifti import read_image
from ...algorithms.dwi.weighting import tissue_levels
from ...algorithms.errors import InputError, listed, warn
from ..bids.sidecars import read_sidecar, texts
from . import tags
from .export import AGAIN, DicomSeries, frame_count, image_types
from .series import Converted

# These values were chosen by judgement.
#: A volume below this share of the brightest one's signal is weighted.
_WEIGHTED = 0.7
#: With this many volumes of one b-value, a series that is no trace must have had directions.
_MANY_REPEATS = 6
_FLAGS = ["-g", "i", "-b", "y", "-ba", "y", "-z", "n", "-f", "%s"]
_ADC = re.compile(r"(?i)(^|[\W_])d?ADC([\W_]|$)|^apparent diff")
_OTHER_MAP = re.compile(r"(?i)(^|[\W_])(eADC|FA|ColFA|exp\w*|fractional)([\W_]|$)")
_TRACE = re.compile(r"(?i)trace|isotropic|^iso")
_ANONYMISED = f"{AGAIN}, and let the anonymiser keep the diffusion tags and the private ones"


def convert_other(series: DicomSeries) -> list[Converted]:
    """Convert a DICOM series of any maker but Hyperfine with dcm2niix, and classify its images.

    Only series that may be diffusion scans, ADC maps or field maps are converted. Any other, or a
    damaged one, gives an empty list and records why.
    """
    diffusion = False
    try:
        return _images(series, diffusion := tags.is_diffusion(series))
    except (ValueError, TypeError) as error:
        unread = InputError(str(series), f"one of its tags cannot be read ({error})", AGAIN)
        fault = error if isinstance(error, InputError) else unread
        wanted = diffusion and not tags.derived_kinds(series.first)
        series.refuse(fault) if wanted else series.leave_out(fault.cause)
        return []


def _images(series: DicomSeries, diffusion: bool) -> list[Converted]:
    measured = {path: h for path, h in series.headers.items() if not tags.derived_kinds(h)}
    if not measured and tags.derived_kinds(series.first) & {"ADC", "DADC"}:
        measured = series.headers
    if (
        reason := _why_unwanted(series, diffusion)
        if measured
        else "a map that the scanner derived"
    ):
        series.leave_out(reason)
        return []
    if len(measured) < len(series.headers):
        series.leave_out(f"{len(series.headers) - len(measured)} files of the scanner's own maps")
    numbers = {int(header.get("InstanceNumber") or 0) for header in series.headers.values()}
    by_volume = tags.is_mosaic(series.first) or frame_count(series.first) > 1
    if diffusion and by_volume and (lost := sorted({*range(1, max(numbers))} - numbers)):
        warn(
            f"{series} lacks its images {listed(list(map(str, lost)))}, so volumes are "
            f"missing. {AGAIN}."
        )
    return [_classified(each, diffusion, measured) for each in _converted(series, measured)]


def _why_unwanted(series: DicomSeries, diffusion: bool) -> str | None:
    if re.search(r"(?i)sbref$", series.description):
        return "a single-band reference"
    if diffusion:
        return None
    if tags.is_echo_planar(series):
        return None if tags.is_spin_echo(series) else "echo-planar, with no weighting or spin echo"
    if not tags.may_be_field_map(series):
        return "no diffusion scan and no field map, so it may show the face"
    return None


def _converted(series: DicomSeries, headers: Mapping[Path, Dataset]) -> list[Converted]:
    if cut := [path.name for path in headers if _is_truncated(path)]:
        raise InputError(str(series), f"{listed(cut, 3)} is truncated", AGAIN)
    mosaic = tags.is_mosaic(series.first)
    places = None if mosaic else tags.slice_places(series, headers.values())
    with tempfile.TemporaryDirectory() as temporary:
        given, made = Path(temporary, "in"), Path(temporary, "out")
        for folder in (given, made):
            folder.mkdir()
        for index, path in enumerate(headers):
            shutil.copyfile(path, given / f"{index:06}.dcm")
        command = [dcm2niix.bin, *_FLAGS, "-o", str(made), str(given)]
        run = subprocess.run(
            command, check=False, capture_output=True, text=True, errors="replace"
        )
        # Beside Philips' measured volumes, it writes them again with the scanner's trace as _ADC.
        images = [each for each in sorted(made.glob("*.nii")) if not each.stem.endswith("_ADC")]
        with_traces = len(images) < len(list(made.glob("*.nii")))
        if run.returncode or not images:
            lines = [line for line in (run.stdout + run.stderr).splitlines() if "rror" in line]
            detail = [*lines, f"status {run.returncode}"][0].replace(temporary, "")
            raise InputError(str(series), f"dcm2niix failed on it ({detail})", AGAIN)
        found = [_read(image, series) for image in images]
    _check_counts(found, sum(map(frame_count, headers.values())), places, with_traces)
    return found


def _is_truncated(path: Path) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            file = pydicom.dcmread(path)
        least = 1 if file.file_meta.TransferSyntaxUID.is_compressed else get_expected_length(file)
        return len(file.PixelData) < least
    except (AttributeError, EOFError, OSError, TypeError):
        return True


def _read(image: Path, series: DicomSeries) -> Converted:
    data, grid = read_image(image)
    found = Converted(data, grid, read_sidecar(image.with_suffix(".json")), (series,))
    if not (bvec := image.with_suffix(".bvec")).exists():
        return found
    bvals, vectors = read_table(image.with_suffix(".bval"), bvec, found.volumes, threshold=0)
    return replace(found, bvals=bvals, vectors=np.nan_to_num(vectors))


def _check_counts(
    found: Sequence[Converted], frames: int, places: np.ndarray | None, with_traces: bool
) -> None:
    """Raise `InputError` if dcm2niix's images disagree with the DICOM files' frames and slices.

    ``places`` (S,) are the slices' positions in the files in mm, or None if each of the ``frames``
    is a volume. ``with_traces`` allows fewer images than frames, as Philips' traces were dropped.
    """
    name = str(found[0].origins[0])
    made = sum(each.volumes * (1 if places is None else each.grid.shape[2]) for each in found)
    if made > frames or (made < frames and not with_traces):
        cause = f"its files hold {frames} images, and dcm2niix converted {made}"
        raise InputError(name, cause, AGAIN)
    for each in found if places is not None and len(places) > 1 else ():
        assert places is not None
        step, slices = each.grid.voxel_size[2], each.grid.shape[2]
        if slices != len(places) or not np.isclose(step, np.diff(places).mean(), rtol=0.02):
            cause = (
                f"its files hold {len(places)} slices {np.diff(places).mean():.3g} mm apart, and "
                f"dcm2niix made {slices} of {step:.3g} mm"
            )
            raise InputError(name, cause, AGAIN)


def _classified(image: Converted, diffusion: bool, headers: Mapping[Path, Dataset]) -> Converted:
    """A converted image with its kind set as ``suffix``, such as ``dwi``, ``ADC`` or ``phase``.

    ``diffusion`` says whether its series is diffusion-weighted. A ``dwi`` also gets its BIDS
    ``part``, and any missing b-values from the DICOM ``headers``. Raises `InputError` if its
    b-values or directions are lost or disagree with those headers.
    """
    series = image.origins[0]
    types = set(texts(image.metadata, "ImageType"))
    if types & {"REAL", "IMAGINARY", "R", "I"} and "FIELDMAPHZ" not in types:
        return replace(image, suffix="complex")
    phase = bool(types & {"P", "PHASE"})
    if not (diffusion or tags.is_echo_planar(series)):
        suffix = "fieldmap" if "FIELDMAPHZ" in types else "phase" if phase else "magnitude"
        return replace(image, suffix=suffix)
    trace = _TRACE.search(" ".join([series.description, *types]))
    if image.volumes == 1 and not phase:
        other = _OTHER_MAP.search(series.description)
        if tags.derived_kinds(series.first) or (_ADC.search(series.description) and not other):
            return replace(image, suffix="ADC")
        if other or (
            "DERIVED" in types and not trace and "DIFFUSION" not in image_types(series.first)
        ):
            return replace(image, suffix="map")
    stated = tags.b_values(headers.values())
    if not len(image.bvals):
        # dcm2niix writes no whole table for a lone volume, or for one b-value alone.
        lone = max(stated) if len(stated) == 1 else 0.0
        image = replace(
            image, bvals=np.full(image.volumes, lone), vectors=np.zeros((image.volumes, 3))
        )
    if not phase:
        _check_weighting(image, stated, bool(trace))
    return replace(image, part="phase" * phase)


def _check_weighting(image: Converted, stated: set[float], trace: bool) -> None:
    series = image.origins[0]
    weighted = image.bvals > B0_THRESHOLD
    levels = tissue_levels(image.data.reshape(*image.grid.shape, -1))
    if not weighted.any() and levels.min() < _WEIGHTED * levels.max():
        cause = "its b-values are gone, though some volumes are as dark as weighted ones"
        raise InputError(str(series), cause, _ANONYMISED)
    # GE states only the highest b-value, and dcm2niix scales it by each vector's length.
    highest = max(stated, default=image.bvals.max())
    of_ge = str(image.metadata.get("Manufacturer")) == "GE"
    if not all(
        np.isclose(image.bvals, b, 0.1, 20).any() for b in ([highest] if of_ge else stated)
    ):
        theirs, ours = (
            listed([f"{b:.0f}" for b in sorted(each)]) for each in (stated, {*image.bvals})
        )
        cause = f"its files state b={theirs}, and dcm2niix read b={ours}"
        raise InputError(str(series), cause, "Convert it with another program")
    repeats = np.unique(image.bvals[weighted].round(-2), return_counts=True)[1]
    if not (trace or image.vectors.any()) and repeats.max(initial=0) >= _MANY_REPEATS:
        raise InputError(str(series), "its gradient directions are gone", _ANONYMISED)


def convert_image(series: DicomSeries) -> Converted:
    """Convert a DICOM series with dcm2niix, and return its first image, whatever it shows.

    Raises `InputError` if the series is truncated or incomplete.
    """
    return _converted(series, series.headers)[0]
