"""Finding a scan's reference among the derivatives that ``--reference`` names."""

from collections.abc import Iterable
from pathlib import Path

from ...algorithms.dwi.files import SeriesFiles, read_series
from ...algorithms.dwi.nifti import read_header, read_mask
from ...algorithms.errors import InputError, warn
from ...algorithms.io.text import require_file
from ...outputs import names
from ...outputs.record import ProcessingRecord
from .sidecars import entities_of

#: A reference may have been uncompressed.
_SERIES = names.SERIES().removesuffix(".gz") + "*"


def check_reference_folder(root: Path, output: Path) -> None:
    """Raise `InputError` unless ``root`` is another run's output, with series or tract tables."""
    remedy = "Give the output folder of a run of ulfdmri on the reference scans"
    if root.resolve() == output.resolve():
        raise InputError(root, "it is this run's own output folder", remedy)
    if not any(any(scan_files(root, "sub-*", name)) for name in (_SERIES, names.TRACT_TABLE())):
        raise InputError(root, f"it holds no sub-*/dwi/{names.SERIES.of('*')}", remedy)


def find_reference(
    root: Path, scan: str, source: str = "", validate: bool = True
) -> dict[str, str]:
    """The file inputs of `CompareWithReference` for a scan's name.

    If the subject has no reference, there are none, and a warning says so.
    """
    image = matching_file(root, scan, _SERIES, source)
    if image is None:
        warn(f"{root} holds no finished scan of this subject, so there is no comparison.")
        return {}
    name, series = _scan_of(image), SeriesFiles.beside(image)
    mask = image.with_name(
        names.MASK.of(name).removesuffix(".gz") + image.name.partition(".nii")[2]
    )
    read_mask(mask, read_series([series]).grid if validate else read_header(image)[0])
    files = {"dwi": image, "bval": series.bval, "bvec": series.bvec, "mask": mask}
    for path in files.values():
        require_file(path)
    fod = names.MODEL_MAP.of(name, model="*", param="wm").removesuffix(".gz") + "*"
    optional = {
        "fod": fod,
        "tracts": names.TRACT_TABLE.of(name),
        "regions": names.REGION_TABLE.of(name),
    }
    for key, pattern in optional.items():
        if found := sorted(image.parent.glob(pattern)):
            require_file(found[0])
            files[key] = found[0]
    return {f"reference_{key}": str(path.absolute()) for key, path in files.items()}


def matching_file(root: Path, scan: str, suffix: str, source: str = "") -> Path | None:
    """A file of the subject's finished scan that is most like ``scan``, on its acquired grid.

    The same session counts most, and then each other entity that the names share. A scan with
    the same ``source`` digest is the scan itself, and is the last resort.
    """
    wanted = entities_of(Path(f"{scan}_"))
    subject = f"sub-{wanted['sub']}"
    found = {
        _scan_of(path): path
        for path in sorted(scan_files(root, subject, suffix))
        if not {"res", "space", "seg"} & entities_of(path).keys()
    }

    def similarity(name: str) -> tuple[bool, int]:
        entities = entities_of(Path(f"{name}_"))
        return entities.get("ses") == wanted.get("ses"), len(entities.items() & wanted.items())

    records = {name: _record(root, name) for name in found}
    finished = [name for name in found if not records[name].failure]
    if others := [name for name in finished if not source or records[name].source != source]:
        finished = others
    elif finished:
        warn(f"The reference of {scan} was made from the same files, so it is not independent.")
    best = [name for name in finished if similarity(name) == max(map(similarity, finished))]
    if len(best) > 1:
        warn(f"{', '.join(best)} are equally likely references of {scan}. The first was used.")
    return found[best[0]] if best else None


def scan_files(root: Path, subject: str, suffix: str) -> Iterable[Path]:
    """A subject's files of one of `outputs.names`, in all sessions. Both may be glob patterns."""
    for folder in ("dwi", "ses-*/dwi"):
        yield from root.glob(f"{subject}/{folder}/sub-*_{suffix}")


def _scan_of(path: Path) -> str:
    return path.name.partition("_desc-")[0]


def _record(root: Path, scan: str) -> ProcessingRecord:
    path = names.record_path(root, scan)
    return ProcessingRecord.load(path) if path.exists() else ProcessingRecord()
