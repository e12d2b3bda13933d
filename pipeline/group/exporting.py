"""What a site sends to a multisite study: tables and records, without images, dates or paths."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from ...algorithms.errors import InputError, ScanWarning, listed, warn
from ...algorithms.io.tables import Table, folded
from ...outputs import names
from ...outputs.identity import ScanId
from ..bids.people import SESSION, of_scans, scan_keys, tables_of_people, unit_of
from ..bids.sidecars import read_sidecar, texts
from .changes import visit_order
from .exchange import VISIT_ORDER, Export, ExportedScan
from .outputs import Outputs, ScanOutputs
from .tables import read_profile_table

#: The tables that the group level reads, as patterns.
_TABLES = (
    names.TRACT_TABLE(),
    names.TRACT_PROFILES(),
    names.REGION_TABLE(),
    names.REGION_TABLE(seg="*"),
    names.MATRIX(seg="*", meas="*"),
    names.REFERENCE_METRICS(),
    names.REFERENCE_TRACT_TABLE(),
    names.REFERENCE_REGION_TABLE(),
)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"(?i)(?<![\d.])(?:(?:19|20)\d\d([-/.]?)(?:0[1-9]|1[0-2])\1(?:[0-2]\d|3[01])(?:\d{4}|\d{6})?"
    r"|[0-3]\d[01]\d(?:19|20)\d\d|(?:19|20)\d\d[-/]\d\d?(?:[-/]\d\d?)?"
    rf"|\d\d?([-/.])\d\d?\2\d\d(?:\d\d)?|\d\d?[ -]?{_MONTH}[ -]?\d\d(?:\d\d)?"
    rf"|\b{_MONTH},? (?:\d\d?,? )?(?:19|20)\d\d)(?!\d)"
)
_NAMED_AS_DATE = re.compile(r"(?i)(^|_)(dob|date|birthdate|birthday|acq_time)($|_)|dateof")
_PATH = re.compile(r"(^|[\s('\"])[/~]\w|/[^\s/]+/|\\|/[^\s/]+\.[a-z]")
_WITHHELD = "The site's own report has the details."
_RESERVED = {"site", "participant_id", "site_label", VISIT_ORDER, *SESSION}


def export_of(
    outputs: Outputs, dataset: Path, site: str, columns: Sequence[str]
) -> tuple[Export, dict[str, Path]]:
    """A site's export, and the file of each of its members. Raises `InputError`."""
    scans = [scan.name for scan in outputs.scans]
    people = tables_of_people(dataset, sorted({scan.id.subject for scan in outputs.scans}))
    values = {name: _column(dataset, people, name, scans) for name in dict.fromkeys(columns)}
    with warnings.catch_warnings(action="ignore", category=ScanWarning):
        order = visit_order(dataset, scans)
    renamed = _without_dates([*scans, *(each.scan.name for each in outputs.left_out)])
    exported = {}
    files: dict[str, Path] = {}
    for scan in outputs.scans:
        name = renamed[scan.name]
        own = {
            path.name.removeprefix(f"{scan.name}_"): path
            for pattern in _TABLES
            for path in sorted(scan.folder.glob(f"{scan.name}_{pattern}"))
        }
        if names.TRACT_PROFILES() in own:
            read_profile_table(own[names.TRACT_PROFILES()])
        files |= {f"{name}_{table}": path for table, path in own.items()}
        known = {column: cells[scan.name] for column, cells in values.items()}
        exported[name] = ExportedScan(
            _record(scan), _quality(scan), known, list(own), order.get(scan.name)
        )
    left_out = {
        renamed[each.scan.name]: [each.state.value, _discreet(each.reason)]
        for each in outputs.left_out
    }
    units = {name: unit_of(dataset, people, name) for name in values}
    return Export(site, units, exported, left_out), files


def _column(
    dataset: Path, people: Sequence[Table], name: str, scans: Sequence[str]
) -> dict[str, str | None]:
    """Each scan's cell, with numbers in one spelling. A session's precedes its person's."""
    source = dataset / "participants.tsv"
    if folded(name) in _RESERVED:
        cause = f"the pooled tables have a column {name} of their own"
        raise InputError(source, cause, "Leave it out of --columns, or rename it here")
    if not people:
        raise InputError(source, "there is no such file", "Write it, or leave --columns out")
    tables = [each for each in people if each.has(name)] or people[:1]
    keys = scan_keys(scans)
    numeric = any(table.is_numeric(name) for table in tables)
    cells = pd.Series(None, keys.index, object)
    for table in tables:
        dated = [text for text in table.texts(name) if text and _DATE.search(text)]
        if dated or _NAMED_AS_DATE.search(folded(name)):
            remedy = "Export an age, or the years since the first visit, in its place"
            raise InputError(table.path, f"{name} holds dates, and no date is exported", remedy)
        if any(text and _PATH.search(text) for text in table.texts(name)):
            cause = f"{name} holds paths, and no path is exported"
            raise InputError(table.path, cause, "Leave it out of --columns")
        own = (
            pd.Series(table.numbers(name)).map("{:.15g}".format, na_action="ignore")
            if numeric
            else pd.Series(table.labels(name))
        )
        found = of_scans(table, own.astype(object), keys)
        cells = found.where(found.notna(), cells)
    if lacking := list(cells.index[cells.isna()]):
        warn(
            f"These have no {name}, and will be left out of whatever needs it: {listed(lacking)}."
        )
    return {str(scan): None if pd.isna(cell) else cell for scan, cell in cells.items()}


def _without_dates(scans: Sequence[str]) -> dict[str, str]:
    """Each scan's name in the export. Sessions that are named by dates are numbered instead."""
    ids = sorted(map(ScanId.of, scans))
    dated = {each.subject for each in ids if _DATE.search(each.session)}
    if dated:
        warn(
            f"Sessions of {listed(sorted(dated))} are named by dates, so those people's sessions "
            "are exported as ses-1, ses-2 and so on."
        )
    renamed = {}
    for each in ids:
        renamed[each.name] = each.name
        if each.subject in dated and each.session:
            own = sorted({o.session for o in ids if o.subject == each.subject and o.session})
            number = own.index(each.session) + 1
            renamed[each.name] = each.name.replace(f"_{each.session}", f"_ses-{number}", 1)
    return renamed


def _discreet(text: str) -> str:
    return _WITHHELD if _PATH.search(text) or _DATE.search(text) else text


def _record(scan: ScanOutputs) -> dict[str, Any]:
    """What the group level reads of a record. A choice's reason may name a file or a scanner."""
    record = scan.record
    if not record.scan:
        return {}
    return {
        "choices": [choice | {"reason": ""} for choice in record.choices],
        "methods": [text for text in record.methods if _discreet(text) == text],
        "references": record.references,
        "versions": record.versions,
        "protocol": record.protocol,
        "acquisition": record.acquisition and asdict(record.acquisition),
    }


def _quality(scan: ScanOutputs) -> dict[str, Any]:
    path = scan.file(names.QUALITY)
    recorded = read_sidecar(path) if path.exists() else {}
    said = {key: list(map(_discreet, texts(recorded, key))) for key in ("warnings", "reasons")}
    return scan.quality | said | {"verdict": scan.verdict}
