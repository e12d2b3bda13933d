"""Diffusion series and field maps of other makers' scanners, through dcm2niix."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import dcm2niix
import numpy as np

from ...algorithms.dwi.fsl_tables import read_table
from ...algorithms.dwi.nifti import read_image
from ...algorithms.errors import InputError
from ..bids.grouping import DERIVED_MAPS
from ..bids.sidecars import read_sidecar, texts
from .series import Converted

_FIELD_MAPS = {
    "epi",
    "phasediff",
    "phase1",
    "phase2",
    "fieldmap",
    "magnitude",
    "magnitude1",
    "magnitude2",
}
#: dcm2niix's exit statuses for success, and for files that hold no image.
_SOUND = (0, 2)


def convert_others(paths: Sequence[Path]) -> Iterator[Converted]:
    """In the order of the scan. Anatomical images, which show the face, are left out."""
    with tempfile.TemporaryDirectory() as temporary:
        given, made = Path(temporary, "in"), Path(temporary, "out")
        for folder in (given, made):
            folder.mkdir()
        for index, path in enumerate(paths):
            shutil.copyfile(path, given / f"{index:06}.dcm")
        flags = [
            "-g",
            "i",
            "-b",
            "y",
            "-ba",
            "y",
            "-z",
            "n",
            "-f",
            "%5s",
            "-o",
            str(made),
            str(given),
        ]
        result = subprocess.run(
            [dcm2niix.bin, *flags], check=False, capture_output=True, text=True, errors="replace"
        )
        if result.returncode not in _SOUND:
            lines = (result.stdout + result.stderr).splitlines()
            detail = next(
                (line for line in lines if "rror" in line), f"status {result.returncode}"
            )
            raise InputError(
                paths[0].parent,
                f"dcm2niix failed on it ({detail})",
                "Check that the export is whole",
            )
        for image in sorted(made.glob("*.nii")):
            if image.with_suffix(".json").exists() and (series := _converted(image)):
                yield series


def _converted(image: Path) -> Converted | None:
    metadata, bval = read_sidecar(image.with_suffix(".json")), image.with_suffix(".bval")
    kind, name = [*texts(metadata, "BidsGuess"), "", ""][:2]
    suffix, types = name.rpartition("_")[2], set(texts(metadata, "ImageType"))
    derived = (
        kind == "derived" or types & (DERIVED_MAPS | {"TRACEW"}) or image.stem.endswith("_ADC")
    )
    # A clinical trace series holds its own b0, and is all that was kept of the scan.
    if derived and not (bval.exists() and "TRACEW" in types):
        print(f"Left out series {metadata.get('SeriesNumber')}: a map that the scanner derived.")
        return None
    is_field_map = kind == "fmap" and suffix in _FIELD_MAPS
    if not (
        bval.exists() or is_field_map or (kind, suffix) == ("dwi", "dwi") or "DIFFUSION" in types
    ):
        return None
    data, grid = read_image(image)
    direction = "".join(re.findall(r"_dir-([A-Z]{2})_", name))
    if not bval.exists():
        suffix = suffix if is_field_map else "epi"
        return Converted(
            data, grid.affine, metadata, suffix, direction=direction * (suffix == "epi")
        )
    bvals, vectors = read_table(bval, image.with_suffix(".bvec"), threshold=0)
    return Converted(data, grid.affine, metadata, "dwi", bvals, np.nan_to_num(vectors), direction)
