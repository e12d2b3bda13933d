"""``--exclude-scans``: the scans that a person has marked to leave out."""

from collections.abc import Collection
from pathlib import Path

from ...algorithms.errors import InputError, listed
from ...algorithms.io.tables import read_tsv
from ...algorithms.io.text import read_text

EXCLUDED = "It is listed in --exclude-scans."


def read_exclusions(path: Path, known: Collection[str]) -> set[str]:
    """The names under ``scan``. One that is not ``known`` would exclude nothing: refused."""
    if read_text(path).split() == ["scan"]:
        return set()
    names = {text.partition("_dwi")[0] for text in read_tsv(path, "scan").texts("scan") if text}
    if unknown := sorted(names - set(known)):
        near = sorted(each for each in known if each.split("_")[0] == unknown[0].split("_")[0])
        remedy = f"Give whole names, such as {listed(near or sorted(known), 3)}"
        raise InputError(path, f"there is no scan {listed(unknown)}", remedy)
    return names
