"""A session's T1w and T2w images, which are imported only when they are asked for."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...algorithms.errors import InputError, warn
from . import hyperfine, other_makers, tags
from .export import DicomSeries, image_types
from .series import Converted

_NAMES = {
    "T1w": re.compile(r"(?i)(?<![a-z\d])(s|[23]d)?t1(?!\d)|mp-?rage|bravo|spgr"),
    "T2w": re.compile(r"(?i)(?<![a-z\d])(s|[23]d)?t2(?![\d*]|.?star)"),
}
_OTHERS = re.compile(r"(?i)flair|dark.?fluid|swi|map|locali[sz]er|scout|survey|spine|neck")
#: With one of these, a T2 is a gradient echo's T2*.
_STAR = re.compile(r"(?i)gre|ffe|fl[23]d|hemo|medic|merge")
#: With fewer slices, an image cannot be aligned with a scan. By judgement.
_LEAST_SLICES = 12


def contrast_of(series: DicomSeries) -> str | None:
    """The contrast that a DICOM series' description names, ``T1w`` or ``T2w``, or else None.

    Reformatted, phase, diffusion and echo-planar series give None.
    """
    derived = image_types(series.first) & {"MPR", "P", "PHASE", "DIFFUSION"}
    return None if derived or tags.is_echo_planar(series) else contrast_named(series.description)


def contrast_named(name: str) -> str | None:
    """The contrast that a series description names, ``T1w`` or ``T2w``, or else None.

    FLAIR, T2*, maps, localisers and scans of the spine or neck give None.
    """
    if _OTHERS.search(name):
        return None
    found = next((contrast for contrast, words in _NAMES.items() if words.search(name)), None)
    return None if found == "T2w" and _STAR.search(name) else found


def convert_anatomical(found: Sequence[DicomSeries], prefix: str) -> dict[Converted, Path]:
    """Convert T1w and T2w DICOM series, and return each usable image with its BIDS path.

    The paths are relative to the session, and the file names begin with ``prefix``, such as
    ``sub-01_ses-a``.
    """
    images = []
    for series in found:
        try:
            convert = hyperfine if hyperfine.is_hyperfine(series) else other_makers
            image = convert.convert_image(series)
        except InputError as error:
            series.leave_out(error.cause)
            continue
        if image.volumes > 1 or min(image.grid.shape) < _LEAST_SLICES:
            series.leave_out("it is not one image of the whole head")
        else:
            images.append(replace(image, suffix=str(contrast_of(series))))
    if images:
        warn("The anatomical images may show the face. Deface them before you share the dataset.")
    paths = {}
    for image in images:
        alike = [each for each in images if each.suffix == image.suffix]
        run = f"_run-{alike.index(image) + 1}" * (len(alike) > 1)
        paths[image] = Path("anat", f"{prefix}{run}_{image.suffix}.nii.gz")
    return paths
