"""Finding a scan's reference among the derivatives that ``--reference`` names."""

from pathlib import Path

from ...algorithms.dwi.files import SeriesFiles, read_series
from ...algorithms.dwi.nifti import read_header, read_mask
from ...algorithms.errors import InputError, warn
from ...algorithms.io.text import require_file
from ...outputs import names
from ...outputs.identity import ScanId
from ...outputs.record import State
from .sidecars import entities_of
from .standing import scan_files, standings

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
    """Find the files of the reference scan for the scan named ``scan``, in the output ``root``.

    Returns absolute paths under keys such as ``reference_dwi`` and ``reference_mask``, or warns
    and returns none if the subject has no reference. ``source`` is the digest of the scan's input
    files, by which it avoids being its own reference. With ``validate``, the reference's volumes
    are read too, and not only its header.
    """
    image = matching_file(root, scan, _SERIES, source)
    if image is None:
        warn(f"{root} holds no finished scan of this subject, so there is no comparison.")
        return {}
    name = _scan_of(image)
    series = SeriesFiles.beside(image)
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
    """Find the file ending in ``suffix`` of the subject's finished scan most like ``scan``.

    Only files on the acquired grid in the output folder ``root`` count, and None means that there
    is none. The same session weighs most, and then each other entity that the names share. A scan
    whose input files have the digest ``source`` is the scan itself, and is the last resort.
    """
    wanted = ScanId.of(scan)
    found = {
        _scan_of(path): path
        for path in sorted(scan_files(root, wanted.subject, suffix))
        if not {"res", "space", "seg"} & entities_of(path).keys()
    }

    def similarity(name: str) -> tuple[bool, int]:
        shared = set(name.split("_")) & set(scan.split("_"))
        return ScanId.of(name).session == wanted.session, len(shared)

    known = {each.scan.name: each for each in standings(root, wanted.subject)}
    sources = {name: each.results.source for name, each in known.items() if each.results}
    finished = [name for name in found if name not in known or known[name].state is State.DONE]
    if others := [name for name in finished if not source or sources.get(name) != source]:
        finished = others
    elif finished:
        warn(f"The reference of {scan} was made from the same files, so it is not independent.")
    best = [name for name in finished if similarity(name) == max(map(similarity, finished))]
    if len(best) > 1:
        warn(f"{', '.join(best)} are equally likely references of {scan}. The first was used.")
    return found[best[0]] if best else None


def _scan_of(path: Path) -> str:
    return path.name.partition("_desc-")[0]
