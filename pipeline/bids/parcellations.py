"""Finding the files that ``--parcellation`` and ``--lesion-masks`` name."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...algorithms.dwi.nifti import stem
from ...algorithms.errors import InputError
from ...algorithms.regions.files import ParcellationFiles
from ...algorithms.regions.parcellation import Parcellation
from .sidecars import entities_of
from .templates import find_atlas


def find_parcellations(names: Sequence[str]) -> tuple[ParcellationFiles, ...]:
    """Find the label image and the table of each parcellation that is named.

    A name is a file, or a TemplateFlow atlas like ``Schaefer2018:desc-100Parcels7Networks``.
    """
    found: dict[str, ParcellationFiles] = {}
    for name in dict.fromkeys(names):
        if name.endswith((".nii", ".nii.gz")) or "/" in name:
            image = Path(name).absolute()
            table = Path(f"{stem(image)}.tsv")
        else:
            image, table = find_atlas(name)
        entities = entities_of(image)
        label = entities.get("atlas", entities.get("seg", "")) + entities.get("desc", "") * (
            "atlas" in entities
        )
        files = ParcellationFiles(
            re.sub(r"[^A-Za-z0-9]", "", label or stem(image).name) or "atlas", image, table
        )
        if files.label in found:
            raise InputError(
                image,
                f"its outputs would be named like those of {found[files.label].image}",
                "Rename it",
            )
        found[files.label] = replace(files, region_count=len(Parcellation.read(files).names))
    return tuple(found.values())
