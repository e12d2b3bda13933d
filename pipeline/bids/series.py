"""One scan of a dataset, and its files."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...algorithms.dwi.files import SeriesFiles, read_series
from ...algorithms.dwi.phase_encoding import PhaseEncoding
from ...algorithms.dwi.scan import Scan
from ...algorithms.dwi.weighting import AS_STORED, TableOptions
from ...algorithms.errors import InputError
from ...outputs.identity import ScanId
from .provenance import digest, joint_digest
from .sidecars import inherited, metadata_of

_PREPROCESSED = "_desc-preproc_"


@dataclass(frozen=True)
class Series:
    """One diffusion scan in the BIDS dataset at ``root``, as the paths of its image files.

    It has one image, or several that are joined, such as 3D volumes or combined runs. ``name`` is
    its BIDS entities, such as ``sub-01_run-2``.
    """

    name: str
    images: tuple[Path, ...]
    root: Path
    #: The run that lends its b0 volumes to a series with none.
    b0_donor: Path | None = None
    #: Images beside it that are no diffusion series, each with the reason.
    ignored: tuple[tuple[Path, str], ...] = ()
    #: The series that it combines, if it is made of several.
    runs: tuple["Series", ...] = ()
    #: The scanner's own map, for a series that has no b0 and can borrow none.
    adc_map: Path | None = None
    #: What its gradient tables mean, in every step.
    options: TableOptions = AS_STORED

    @property
    def subject(self) -> str:
        """The subject's label with its prefix, such as ``sub-01``."""
        return ScanId.of(self.name).subject

    @property
    def preprocessed(self) -> bool:
        """Whether the series is named ``desc-preproc``, as corrected by another pipeline."""
        return _PREPROCESSED in self.images[0].name

    @property
    def folder(self) -> Path:
        """The series' folder within the dataset, such as ``sub-01/ses-a/dwi``."""
        return self.images[0].parent.relative_to(self.root)

    def files(self) -> tuple[SeriesFiles, ...]:
        """Each image with its .bval and .bvec, which may be inherited. Raises `InputError`."""
        if len({image.name.partition(".")[0] for image in self.images}) < len(self.images):
            raise InputError(self.images[0], "it exists as .nii and as .nii.gz", "Remove one")
        if len(set(map(name_of, self.images))) < len(self.images):
            cause = f"{self.images[1].name} is the same scan, in another space or state"
            raise InputError(self.images[0], cause, "Choose one with --bids-filter-file")
        return tuple(
            SeriesFiles(
                image,
                table_of(image, ".bval", self.root),
                table_of(image, ".bvec", self.root),
                b0_only=image == self.b0_donor,
                adc_map=self.adc_map if image == self.images[0] else None,
            )
            for image in (*self.images, *filter(None, [self.b0_donor]))
        )

    def digest(self) -> str:
        """The SHA-256, in hex, of the content of the series' images and gradient tables.

        Raises `InputError` if its files are missing or ambiguous.
        """
        runs = self.runs or (self,)
        return joint_digest(
            [digest(p for each in run.files() for p in each.paths) for run in runs]
        )

    def read(self) -> Scan:
        """Read and validate the scan, with all its images joined."""
        return read_series(self.files(), self.options)

    def sidecars(self) -> tuple[dict[str, Any], ...]:
        """The JSON sidecar entries of each of the series' images, inherited ones included."""
        return tuple(metadata_of(image, self.root) for image in self.images)

    def phase_encoding(self) -> PhaseEncoding | None:
        """The phase encoding that all the series' images share, or None if unknown or mixed."""
        found = set(map(PhaseEncoding.of, self.sidecars()))
        return found.pop() if len(found) == 1 else None


def name_of(image: Path) -> str:
    """The scan's name in a ``_dwi`` image's file name, such as ``sub-01_run-2``.

    A preprocessed image loses its ``space``, ``res`` and ``desc`` entities.
    """
    name = image.name.partition(".")[0].removesuffix("_dwi")
    return re.sub(r"_(space|res|desc)-[^_]+", "", name) if _PREPROCESSED in image.name else name


def is_inferred(image: Path) -> bool:
    """Whether an image is a series that ulfdmri super-resolved or upsampled, and not measured."""
    return any(part in image.name for part in (f"_res-sr{_PREPROCESSED}", "_desc-upsampled_"))


def table_of(image: Path, extension: str, root: Path) -> Path:
    """The ``.bval`` or ``.bvec`` file that applies to an image. Raises `InputError`."""
    if tables := inherited(image, extension, root):
        return tables[-1]
    raise InputError(
        image,
        f"its {extension} file is missing",
        f"Put {image.name.partition('.')[0]}{extension} beside it, "
        f"or dwi{extension} in the dataset's root",
    )
