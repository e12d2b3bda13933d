"""Finding the user's own brain and lesion masks, by the names of their scans."""

from collections.abc import Sequence
from pathlib import Path

from ...algorithms.errors import InputError, listed
from ..bids.series import Series

BRAIN, LESION = "_desc-brain_mask.nii", "_label-lesion_mask.nii"


def masks_in(folder: Path | None, ending: str, scans: Sequence[Series]) -> dict[str, Path]:
    """Find the mask files at any depth below a folder, and return their paths by scan name.

    ``ending`` follows the scan's name, as ``_desc-brain_mask.nii`` does. Without a folder there
    are none. Raises `InputError` if the folder has none, has two for a scan, or has one whose name
    nearly matches one of the ``scans``.
    """
    found: dict[str, Path] = {}
    for path in sorted(folder.rglob(f"sub-*{ending}*")) if folder else ():
        scan, _, end = path.name.partition(ending)
        if (
            end in ("", ".gz")
            and path.parent.name != "anat"
            and found.setdefault(scan, path) != path
        ):
            raise InputError(path, f"{found[scan]} is a mask of the same scan", "Remove one")
    if folder and not found:
        others = listed([path.name for path in folder.rglob("*.nii*")], 3) or "nothing"
        kind = "brain" if ending == BRAIN else "lesion"
        raise InputError(
            folder, f"it holds {others}, and no {kind} mask", f"Name each like sub-01{ending}.gz"
        )
    for series in scans:
        # A preprocessed series' mask may keep the space in its name.
        if own := found.pop(series.images[0].name.partition("_desc-preproc")[0], None):
            found[series.name] = own
    _check_names(found, [series.name for series in scans])
    return found


def mask_beside(series: Series) -> Path | None:
    """The path of the brain mask beside a series that another pipeline preprocessed, or None."""
    image = series.images[0]
    pattern = image.name.partition("_desc-preproc")[0] + BRAIN
    paths = (image.with_name(pattern + end) for end in (".gz", ""))
    return next((path for path in paths if series.preprocessed and path.exists()), None)


def _check_names(masks: dict[str, Path], scans: Sequence[str]) -> None:
    """Raise `InputError` if a mask names no scan, but nearly names one that has no mask.

    Nearly means that one name has all of the other's BIDS entities. ``masks`` are paths by the
    scan names that they bear.
    """
    bare = [set(scan.split("_")) for scan in scans if scan not in masks]
    for name in masks.keys() - set(scans):
        parts = set(name.split("_"))
        if near := [
            s for s in scans if (own := set(s.split("_"))) in bare and (own < parts or parts < own)
        ]:
            remedy = f"Name it for its scan: {', '.join(near)}"
            raise InputError(masks[name], f"no scan is named {name}", remedy)
