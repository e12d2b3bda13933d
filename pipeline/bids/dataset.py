"""Finding the diffusion series of a BIDS dataset."""

import re
import warnings
from collections import ChainMap, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...algorithms.dwi.files import SeriesFiles, read_series
from ...algorithms.dwi.nifti import read_header
from ...algorithms.dwi.phase_encoding import PhaseEncoding
from ...algorithms.dwi.scan import Scan
from ...algorithms.errors import InputError
from ..console.status import Refusal, Status
from .sidecars import entities_of, inherited, read_sidecar


@dataclass(frozen=True)
class Series:
    """One scan: usually one image, or several 3D ones. ``name`` is its BIDS entities."""

    name: str
    images: tuple[Path, ...]
    root: Path

    @property
    def subject(self) -> str:
        """Such as ``sub-01``."""
        return self.name.split("_")[0]

    @property
    def folder(self) -> Path:
        """Such as ``sub-01/ses-a/dwi``."""
        return self.images[0].parent.relative_to(self.root)

    def files(self) -> tuple[SeriesFiles, ...]:
        """Each image with its .bval and .bvec, which may be inherited. Raises `InputError`."""
        if len({image.name.partition(".")[0] for image in self.images}) < len(self.images):
            raise InputError(self.images[0], "it exists as .nii and as .nii.gz", "Remove one")
        return tuple(
            SeriesFiles(image, self._table(image, ".bval"), self._table(image, ".bvec"))
            for image in self.images
        )

    def read(self) -> Scan:
        """The validated scan, with all its images joined."""
        return read_series(self.files())

    def sidecars(self) -> tuple[dict[str, Any], ...]:
        """Each image's whole sidecar, with all that it inherits."""
        return tuple(
            dict(ChainMap(*map(read_sidecar, reversed(inherited(image, ".json", self.root)))))
            for image in self.images
        )

    def phase_encoding(self) -> PhaseEncoding | None:
        """The one that all its images share, or None if it is unknown or they differ."""
        found = set(map(PhaseEncoding.of, self.sidecars()))
        return found.pop() if len(found) == 1 else None

    def _table(self, image: Path, extension: str) -> Path:
        if tables := inherited(image, extension, self.root):
            return tables[-1]
        raise InputError(
            image,
            f"its {extension} file is missing",
            f"Put {image.name.partition('.')[0]}{extension} beside it, "
            f"or dwi{extension} in the dataset's root",
        )


def find_series(
    root: Path,
    subjects: Sequence[str] = (),
    sessions: Sequence[str] = (),
    filter_file: Path | None = None,
) -> list[Series]:
    """The series of the given subjects and sessions (all by default), sorted by name."""
    root = root.resolve()
    if not root.is_dir():
        raise Refusal(Status.NOTHING_MATCHED, f"{root}: there is no such folder. Check the path.")
    chosen = select_labels("sub", subjects, (path.name for path in root.glob("sub-*/")), root)
    images = _query(root, chosen, _read_filters(filter_file) if filter_file else {})
    if sessions:
        found = (image.parent.parent.name for image in images)
        wanted = select_labels(
            "ses", sessions, (name for name in found if name.startswith("ses-")), root
        )
        images = [image for image in images if image.parent.parent.name in wanted]
    if not images:
        raise Refusal(
            Status.NOTHING_MATCHED,
            f"{root}: no diffusion scan matches. Scans are named like "
            "sub-01/dwi/sub-01_dwi.nii.gz; check the names, the labels and any filter file.",
        )
    return sorted(_grouped(images, root), key=lambda series: series.name)


def select_labels(key: str, labels: Sequence[str], found: Iterable[str], root: Path) -> list[str]:
    """The folder names for labels, with or without their prefix; by default, all."""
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


def _query(root: Path, subjects: Sequence[str], filters: Mapping[str, Any]) -> list[Path]:
    from bids import BIDSLayout, BIDSLayoutIndexer
    from bids.layout import Query

    # Indexing only the chosen subjects lets one job of a large study start at once.
    others = re.compile(rf"^/(?!({'|'.join(map(re.escape, subjects))})(/|$))|/\.")
    indexer = BIDSLayoutIndexer(ignore=[others], index_metadata=False)
    layout = BIDSLayout(root, validate=False, indexer=indexer)

    def term(value: Any) -> Any:
        if isinstance(value, list):
            return [term(item) for item in value]
        return Query.NONE if value is None else Query.ANY if value == "*" else value

    query = {key: term(value) for key, value in filters.items()}
    query |= {"datatype": "dwi", "suffix": "dwi", "extension": [".nii", ".nii.gz"]}
    images = map(Path, layout.get(return_type="filename", invalid_filters="allow", **query))
    return [image for image in images if entities_of(image).get("part", "mag") == "mag"]


def _read_filters(path: Path) -> dict[str, Any]:
    from bids.layout.models import Config

    filters, known = read_sidecar(path).get("dwi"), Config.load("bids").entities
    example = 'Write it like {"dwi": {"acquisition": "ulf", "run": [1, 2]}}'
    if not isinstance(filters, dict):
        raise InputError(path, 'it has no "dwi" object', example)
    for key, value in filters.items():
        values = value if isinstance(value, list) else [value]
        if key not in known or any(isinstance(item, dict | list) for item in values):
            raise InputError(path, f"{key}: {value} is not a PyBIDS entity and its value", example)
    return filters


def _grouped(images: Sequence[Path], root: Path) -> Iterable[Series]:
    """One series per image, but runs of a single volume each are joined in the runs' order."""
    groups = defaultdict(list)
    for image in sorted(images, key=lambda path: entities_of(path).get("run", "").zfill(12)):
        name = image.name.partition(".")[0].removesuffix("_dwi")
        groups[re.sub(r"_run-[^_]+", "", name)].append((name, image))
    for joined, runs in groups.items():
        joins = len(runs) > 1 and all(map(_is_single_volume, (image for _, image in runs)))
        series = defaultdict(list)
        for name, image in runs:
            series[joined if joins else name].append(image)
        yield from (Series(name, tuple(files), root) for name, files in series.items())


def _is_single_volume(image: Path) -> bool:
    """True for a damaged file too, so that its series is refused and not run without it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return read_header(image)[1] == 1
    except InputError:
        return True
