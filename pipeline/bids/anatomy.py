"""Finding a scan's anatomical image."""

from collections.abc import Sequence
from pathlib import Path

from ...algorithms.dwi.nifti import read_header
from ...algorithms.errors import InputError
from .series import Series
from .sidecars import entities_of, images_in

CONTRASTS = ("T1w", "T2w")


def find_anatomy(series: Series, contrasts: Sequence[str]) -> Path:
    """Find a series' anatomical image, of the first of ``contrasts`` that its session has.

    The subject's own anat/ serves if the session has none. Among several images, the one with the
    smallest voxels is taken. Raises `InputError` if there is none.
    """
    scan = series.images[0]
    spaces = (None, entities_of(scan).get("space"))
    for folder in (scan.parents[1], series.root / series.subject):
        for contrast in contrasts:
            found = images_in(folder / "anat", contrast)
            if found := [each for each in found if entities_of(each).get("space") in spaces]:
                return min(found, key=lambda image: read_header(image)[0].voxel_volume)
    cause = f"its session has no {' or '.join(contrasts)} in anat/"
    raise InputError(scan, cause, "Add one, as by ulfdmri-tool import --anatomical")
