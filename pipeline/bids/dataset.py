"""Finding the diffusion series of a BIDS dataset."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...algorithms.dwi.weighting import AS_STORED, TableOptions
from ...algorithms.errors import InputError
from ..console.status import Refusal, Status
from .grouping import series_of
from .series import Series, is_inferred
from .sidecars import images_in, read_sidecar


def find_series(
    root: Path,
    subjects: Sequence[str] = (),
    sessions: Sequence[str] = (),
    filter_file: Path | None = None,
    options: TableOptions = AS_STORED,
) -> list[Series]:
    """Find the diffusion series of the BIDS dataset at ``root``, sorted by name.

    Empty ``subjects`` or ``sessions`` choose all. ``filter_file`` holds PyBIDS entities as JSON,
    and ``options`` say how to read gradient tables. Raises `Refusal` if nothing matches.
    """
    root = root.resolve()
    if not root.is_dir():
        raise Refusal(Status.NOTHING_MATCHED, f"{root}: there is no such folder. Check the path.")
    chosen = select_labels("sub", subjects, (path.name for path in root.glob("sub-*/")), root)
    folders = (
        folder
        for subject in chosen
        for folder in (root / subject / "dwi", *sorted((root / subject).glob("ses-*/dwi")))
    )
    images = [image for folder in folders for image in images_in(folder, "dwi")]
    images = [image for image in images if not is_inferred(image)]
    if filter_file:
        filters = _read_filters(filter_file)
        images = [image for image in images if _passes(image.relative_to(root), filters)]
    if sessions:
        found = (image.parent.parent.name for image in images)
        wanted = select_labels(
            "ses", sessions, (name for name in found if name.startswith("ses-")), root
        )
        images = [image for image in images if image.parent.parent.name in wanted]
    if not (found_series := series_of(images, root, options)):
        raise Refusal(
            Status.NOTHING_MATCHED,
            f"{root}: no diffusion scan matches. Scans are named like "
            "sub-01/dwi/sub-01_dwi.nii.gz; check the names, the labels and any filter file."
            + " Only maps that the scanner derived were found."
            * bool(images),
        )
    return sorted(found_series, key=lambda series: series.name)


def select_labels(key: str, labels: Sequence[str], found: Iterable[str], root: Path) -> list[str]:
    """The subject or session folder names, among those ``found``, that the ``labels`` choose.

    ``key`` is ``sub`` or ``ses``. A label may lack that prefix, and no labels choose all. A label
    that matches nothing raises a `Refusal` that names the dataset's ``root``.
    """
    names = sorted(set(found))
    wanted = sorted({f"{key}-{label.removeprefix(f'{key}-')}" for label in labels})
    if missing := [name for name in wanted if name not in names]:
        listed = ", ".join(names[:50]) + (
            f" and {len(names) - 50} more" if len(names) > 50 else ""
        )
        raise Refusal(
            Status.NOTHING_MATCHED,
            f"{root}: nothing matches {', '.join(missing)}. "
            f"Use a label that is there: {listed or 'none'}.",
        )
    return wanted or names


def _passes(image: Path, filters: Mapping[str, Any]) -> bool:
    """Whether an image's BIDS entities match the filters of ``--bids-filter-file``.

    The path must be relative to the dataset's root, since PyBIDS would find entities in the
    folders above.
    """
    from bids.layout import parse_file_entities

    entities = parse_file_entities(f"/{image.as_posix()}", config=["bids", "derivatives"])

    def matches(found: Any, wanted: Any) -> bool:
        if wanted is None or found is None:
            return wanted is found
        same_number = isinstance(found, int) and str(wanted).isdigit() and int(wanted) == found
        return wanted == "*" or same_number or str(wanted) == str(found)

    return all(
        any(
            matches(entities.get(key), item)
            for item in (value if isinstance(value, list) else [value])
        )
        for key, value in filters.items()
        if key not in ("datatype", "suffix", "extension")
    )


def _read_filters(path: Path) -> dict[str, Any]:
    from bids.layout.models import Config

    filters = read_sidecar(path).get("dwi")
    known = {*Config.load("bids").entities, "space", "desc"}
    example = 'Write it like {"dwi": {"acquisition": "ulf", "run": [1, 2]}}'
    if not isinstance(filters, dict):
        raise InputError(path, 'it has no "dwi" object', example)
    for key, value in filters.items():
        values = value if isinstance(value, list) else [value]
        if key not in known or any(isinstance(item, dict | list) for item in values):
            raise InputError(path, f"{key}: {value} is not a PyBIDS entity and its value", example)
    return filters
