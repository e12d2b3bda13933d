"""``--exclude-scans``: the scans that a person has marked to leave out."""

from collections.abc import Mapping
from pathlib import Path

from ...algorithms.errors import InputError, listed
from ...algorithms.io.tables import read_tsv
from ...algorithms.io.text import read_text
from ...outputs.identity import ScanId
from ...outputs.record import State
from ..bids.standing import Standing

EXCLUDED = "It is listed in --exclude-scans."


def read_exclusions(path: Path, known: Mapping[ScanId, Standing]) -> set[str]:
    """Read the names of the scans to exclude from a table's ``scan`` column.

    A name that is not ``known`` would exclude nothing, so it is refused.
    """
    if read_text(path).split() == ["scan"]:
        return set()
    names = {text.partition("_dwi")[0] for text in read_tsv(path, "scan").texts("scan") if text}
    if unknown := sorted(names - {scan.name for scan in known}):
        near = [scan for scan in known if scan.subject == ScanId.of(unknown[0]).subject]
        remedy = (
            f"Give whole names, such as {listed([scan.name for scan in sorted(near or known)], 3)}"
        )
        raise InputError(path, f"there is no scan {listed(unknown)}", remedy)
    for scan, each in known.items():
        parts = names.intersection(each.results.runs if each.results else ())
        if parts and each.state is State.DONE and scan.name not in names:
            remedy = f"List {scan.name}, or run the participant level without --combine-runs"
            raise InputError(path, f"{min(parts)} is combined into {scan.name}", remedy)
    return names
