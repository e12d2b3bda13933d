"""Importing one person's DICOM files as a BIDS session. No existing file is replaced."""

import json
import re
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ...algorithms.dwi.nifti import write_image
from ...algorithms.errors import InputError, warn
from ...algorithms.io.atomic import staged_folder
from . import links
from .anatomical import contrast_of, convert_anatomical
from .export import DicomSeries, opened
from .hyperfine import convert_hyperfine, is_hyperfine
from .other_makers import convert_other
from .selection import selected
from .series import Converted

_DESCRIPTION = {"Name": "Diffusion MRI", "BIDSVersion": "1.10.0", "DatasetType": "raw"}


def import_session(
    source: Path,
    root: Path,
    subject: str,
    session: str | None,
    dry_run: bool = False,
    anatomical: bool = False,
) -> None:
    """Convert the DICOM folder or zip archive ``source`` into the BIDS dataset at ``root``.

    It prints what became of each series. ``subject`` and ``session`` have their prefixes, as in
    ``sub-01``, and ``anatomical`` adds the T1w and T2w images. Raises `InputError` if there is no
    whole diffusion scan.
    """
    if root.resolve().is_relative_to(source.resolve()):
        raise InputError(root, "it lies among the DICOM files", "Name a folder outside them")
    folder = Path(subject, session or "")
    _check_room(root / subject, root / folder, session, anatomical)
    prefix = "_".join(folder.parts)
    with opened(source) as found:
        asked = [each for each in found if anatomical and contrast_of(each)]
        if anatomical and not asked:
            warn("No series is named as a T1w or T2w of the head, so --anatomical added nothing.")
        anatomy = convert_anatomical(asked, prefix)
        rest = [e for e in found if e not in asked]
        images = convert_hyperfine([each for each in rest if is_hyperfine(each)])
        images += [i for each in rest if not is_hyperfine(each) for i in convert_other(each)]
    items = links.without_idle(selected(images))
    refusals = [each.refusal for each in found if each.refusal]
    if not any(item[0].is_scan for item in items):
        for image in chain(anatomy, *items):
            image.leave_out("there is no diffusion scan for it to serve")
        _print_table(found)
        cause = "no series in it is a diffusion scan with a b-value"
        remedy = "Export the DWI series themselves, and not only their maps or field maps"
        raise refusals[0] if refusals else InputError(source, cause, remedy)
    labels = links.direction_labels(items)
    paths = links.named(items, labels, prefix) | anatomy
    sources = links.partners(items, labels)
    for image, path in paths.items():
        fate = str(path)
        if partner := sources.get(image):
            fate += f", with the field of series {partner[0].number}"
            fate += ", whose shim differs" * links.shims_differ(image, partner[0])
        for series in image.origins:
            series.fates.append(fate)
    if not dry_run:
        _write_session(root, folder, paths, links.link_entries(sources, paths, folder))
    for refusal in refusals:
        warn(f"Not imported: {refusal}")
    if dry_run:
        print("Dry run: nothing was written.")
    _print_table(found)


def _write_session(
    root: Path,
    folder: Path,
    paths: Mapping[Converted, Path],
    entries: Mapping[Converted, dict[str, Any]],
) -> None:
    with staged_folder(root / folder) as staging:
        for image, path in paths.items():
            _write(image, staging / path, entries.get(image, {}))
    if not (description := root / "dataset_description.json").exists():
        description.write_text(json.dumps(_DESCRIPTION, indent=2), encoding="utf-8")
    table = root / "participants.tsv"
    subject = folder.parts[0]
    named = rf"{subject}\b".encode()
    if table.exists() and not re.search(named, table.read_bytes().replace(b"\0", b"")):
        warn(f"{table} was left as it is. Add a row for {subject}.")
    for path in paths.values():
        print(f"Wrote {root / folder / path}")


def _print_table(found: Sequence[DicomSeries]) -> None:
    width = max(len("Name"), *(len(each.description) for each in found))
    print(f"Series  Files  {'Name':<{width}}  What became of it")
    for each in found:
        fates = "; ".join(dict.fromkeys(each.fates))
        print(f"{each.number:>6}  {len(each.headers):>5}  {each.description:<{width}}  {fates}")


def _check_room(subject: Path, folder: Path, session: str | None, anatomical: bool) -> None:
    kinds = ["dwi", "fmap"] + ["anat"] * anatomical
    if taken := [path for kind in kinds for path in sorted((folder / kind).glob("sub-*"))]:
        remedy = "Give another --participant-label or --session-label"
        raise InputError(taken[0], "it exists, and nothing is ever overwritten", remedy)
    if not session and any(subject.glob("ses-*")):
        raise InputError(subject, "its scans are in sessions", "Give a --session-label")
    if session and any(subject.glob("dwi")):
        warn(
            f"{subject} has a scan outside any session, which BIDS does not allow beside "
            f"{session}."
        )


def _write(image: Converted, path: Path, entries: Mapping[str, Any]) -> None:
    """Write a converted image as NIfTI, with its sidecar and any gradient table in FSL's frame.

    ``entries`` are added to the sidecar. The image gets a new header, since the converter's may
    hold the scanner's comments.
    """
    base = path.with_name(path.name.removesuffix(".nii.gz"))
    path.parent.mkdir(exist_ok=True)
    shape = (*image.grid.shape, -1) if image.suffix == "dwi" else image.data.shape
    write_image(path, image.data.reshape(shape), image.grid.affine)
    sidecar = json.dumps({**image.sidecar, **entries}, indent=2)
    Path(f"{base}.json").write_text(sidecar, encoding="utf-8")
    if image.suffix == "dwi":
        np.savetxt(f"{base}.bval", image.bvals[None], fmt="%.8g")
        np.savetxt(f"{base}.bvec", image.vectors.T.round(8) + 0.0, fmt="%.8g")
