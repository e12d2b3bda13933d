"""One person's DICOM files as a session of a BIDS dataset. Nothing that is there is replaced."""

import json
import struct
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pydicom
from pydicom import Dataset
from pydicom.errors import InvalidDicomError

from ...algorithms.dwi.nifti import write_image
from ...algorithms.errors import InputError, warn
from ...algorithms.io.atomic import staged_folder
from .hyperfine import convert_hyperfine, is_hyperfine
from .other_makers import convert_others
from .series import Converted

_DESCRIPTION = {"Name": "Diffusion MRI", "BIDSVersion": "1.10.0", "DatasetType": "raw"}


def import_session(source: Path, root: Path, subject: str, session: str | None) -> list[Path]:
    """Convert all below ``source``, and return the new images. Labels have their prefixes."""
    if root.resolve().is_relative_to(source.resolve()):
        raise InputError(root, "it lies among the DICOM files", "Name a folder outside them")
    folder, headers = root.joinpath(subject, session or ""), _headers(source)
    _check_room(root / subject, folder, session)
    others = [path for path, header in headers if not is_hyperfine(header)]
    found = list(convert_hyperfine([each for each in headers if is_hyperfine(each[1])]))
    found += convert_others(others) if others else []
    if not any(series.suffix == "dwi" for series in found):
        cause = f"none of its {len(headers)} DICOM images is a diffusion scan with a b-value"
        raise InputError(
            source, cause, "Export the DWI series themselves, and not only their maps"
        )
    images = _names(found, "_".join(filter(None, (subject, session))))
    with staged_folder(folder) as staging:
        for series, image in zip(found, images, strict=True):
            _write(series, staging / image)
    if not (description := root / "dataset_description.json").exists():
        description.write_text(json.dumps(_DESCRIPTION, indent=2), encoding="utf-8")
    table = root / "participants.tsv"
    if table.exists() and subject.encode() not in table.read_bytes().replace(b"\0", b""):
        warn(f"{table} was left as it is. Add a row for {subject}.")
    return [folder / image for image in images]


def _headers(source: Path) -> list[tuple[Path, Dataset]]:
    """Each image once, if all are of one person on one day."""
    if not source.is_dir():
        raise InputError(
            source, "there is no such folder", "Check the path, and unpack any archive"
        )
    found: dict[object, tuple[Path, Dataset]] = {}
    for path in sorted(each for each in source.rglob("*") if each.is_file()):
        try:
            with warnings.catch_warnings(action="ignore"):
                header = pydicom.dcmread(path, stop_before_pixels=True)
        except InvalidDicomError:
            continue
        except (OSError, EOFError, ValueError, struct.error) as error:
            raise InputError(path, f"it cannot be read ({error})", "Export it again") from None
        if "Rows" in header:
            found.setdefault(header.get("SOPInstanceUID") or path, (path, header))
        elif is_hyperfine(header) and "MR" in str(header.get("Modality")):
            raise InputError(path, "it is truncated", "Export it again")
    if not found:
        raise InputError(
            source, "it holds no DICOM image", "Check the path, and unpack any archive"
        )
    for what, tags in (("people", ("PatientID", "PatientName")), ("days", ("StudyDate",))):
        if (
            count := len({tuple(str(h.get(tag, "")) for tag in tags) for _, h in found.values()})
        ) > 1:
            raise InputError(
                source, f"it holds scans of {count} {what}", "Import each from a folder of its own"
            )
    return list(found.values())


def _check_room(subject: Path, folder: Path, session: str | None) -> None:
    if taken := [
        path for kind in ("dwi", "fmap") for path in sorted((folder / kind).glob("sub-*"))
    ]:
        remedy = "Give another --participant-label or --session-label"
        raise InputError(taken[0], "it exists, and nothing is ever overwritten", remedy)
    if not session and any(subject.glob("ses-*")):
        raise InputError(subject, "its scans are in sessions", "Give a --session-label")
    if session and any(subject.glob("dwi")):
        warn(
            f"{subject} has a scan outside any session, which BIDS does not allow beside "
            f"{session}."
        )


def _names(found: Sequence[Converted], prefix: str) -> list[Path]:
    """With ``dir`` only where directions differ, and ``run`` only where it must be."""
    several = len({each.direction for each in found if each.suffix in ("dwi", "epi")}) > 1
    keys = [
        (
            (each.direction or "other" * (each.suffix == "epi"))
            * (several or each.suffix == "epi"),
            each.suffix,
        )
        for each in found
    ]
    names, seen = [], Counter[tuple[str, str]]()
    for direction, suffix in keys:
        seen[direction, suffix] += 1
        run = f"run-{seen[direction, suffix]}" * (keys.count((direction, suffix)) > 1)
        name = "_".join(filter(None, (prefix, direction and f"dir-{direction}", run, suffix)))
        names.append(Path("dwi" if suffix == "dwi" else "fmap", f"{name}.nii.gz"))
    return names


def _write(series: Converted, image: Path) -> None:
    """The image gets a new header, since the converter's may hold the scanner's comments."""
    base = image.with_name(image.name.removesuffix(".nii.gz"))
    image.parent.mkdir(exist_ok=True)
    write_image(image, series.data, series.affine)
    Path(f"{base}.json").write_text(json.dumps(series.sidecar, indent=2), encoding="utf-8")
    if series.suffix == "dwi":
        np.savetxt(f"{base}.bval", series.bvals[None], fmt="%.8g")
        np.savetxt(f"{base}.bvec", series.vectors.T.round(8) + 0.0, fmt="%.8g")
