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
from ..bids.people import KEYS, SESSION, of_scans, scan_keys, tables_of_people, unit_of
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
_MONTH = "(?:jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_YEAR = r"(?:19|20)\d\d"
_FORMS = (
    rf"{_YEAR}(?:0[1-9]|1[0-2])(?:[0-2]\d|3[01])(?:\d\d){{0,3}}",
    rf"[0-3]\d[0-3]\d{_YEAR}",
    rf"{_YEAR}[-/_]\d\d?",
    rf"\d\d?[-/]{_YEAR}",
    r"\d{1,4}([-/._]) ?\d\d?\1 ?\d{1,4}(?<!\.\d)",
    rf"{_YEAR}\.\d\d?\.\d",
    rf"\d\d?[-/. ]*{_MONTH}[-/. ]*\d\d(?:\d\d)?",
    rf"{_YEAR}[-/. ]*{_MONTH}(?:[-/. ]*\d\d?)?",
    rf"(?<![a-z]){_MONTH}[-/., ]*(?:\d\d?(?:st|nd|rd|th)?[, ]+)?{_YEAR}",
)
_DATE = re.compile(rf"(?<![\d.])(?:{'|'.join(_FORMS)})(?!\d)", re.IGNORECASE)
#: A label in a scan's name has no punctuation, so less is needed to suspect a date.
_DATED_LABEL = re.compile(rf"(?i)\d{{6}}|\d{_MONTH}\d|^{_MONTH}\d\d")
_NAMED_AS_DATE = re.compile(
    r"(?i)(^|_)dob($|_)|(?<!up)(?<!vali)(?<!andi)date($|_|of)|birthday|acq_time"
)
_PATH = re.compile(r"(^|[\s('\"])~?/\w|\\|/sub-|/[^\s/]+\.[a-z]{2}")
_WITHHELD = "The site's own report has the details."
_NO_DATES = "No date is exported, so give an age or the years since the first visit in its place"
_NO_PATHS = "No path is exported, so leave it out of --columns"
_RESERVED = {"site", "participant_id", "site_label", VISIT_ORDER, *SESSION}


def export_of(
    outputs: Outputs, dataset: Path, site: str, columns: Sequence[str]
) -> tuple[Export, dict[str, Path]]:
    """Build what a site sends to a multisite study, without dates or paths.

    ``columns`` name the participants' variables to include from the BIDS ``dataset``. Returns the
    export, and the file of each table by its name in the archive. Raises `InputError` for a column
    that cannot be exported.
    """
    scans = [scan.name for scan in outputs.scans]
    people = tables_of_people(dataset, sorted({scan.id.subject for scan in outputs.scans}))
    values = {name: _column(dataset, people, name, scans) for name in dict.fromkeys(columns)}
    with warnings.catch_warnings(action="ignore", category=ScanWarning):
        order = visit_order(dataset, scans)
    _check_order(dataset, people, scans)
    renamed = _without_dates([*order, *(each.scan.name for each in outputs.left_out)])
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
    """Each scan's value of the participants' variable ``name``, as text or None, by scan name.

    ``people`` are participants.tsv and the tables of sessions, whose values take precedence. A
    column of dates or paths raises `InputError`.
    """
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
        if _NAMED_AS_DATE.search(folded(table.name(name))):
            raise InputError(table.path, f"{name} holds dates, by its name", _NO_DATES)
        for row, text in enumerate(table.texts(name)):
            for pattern, kind, remedy in (
                (_DATE, "dates", _NO_DATES),
                (_PATH, "paths", _NO_PATHS),
            ):
                if text and pattern.search(text):
                    cause = f"{name} holds {kind}, such as {text!r} on line {table.lines[row]}"
                    raise InputError(table.path_of(row), cause, remedy)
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


def _check_order(dataset: Path, people: Sequence[Table], scans: Sequence[str]) -> None:
    """Refuse sessions that are named by dates which do not sort, unless their times are known."""
    keys = scan_keys(scans)
    timed = pd.Series(False, keys.index)
    for table in (each for each in people if each.has("acq_time")):
        timed |= of_scans(table, pd.Series(table.texts("acq_time"), dtype=object), keys).notna()
    for subject, labels in keys.groupby(KEYS[0])[KEYS[1]]:
        unsorted = any(_DATED_LABEL.search(each) and not re.match(_YEAR, each) for each in labels)
        if unsorted and labels.nunique() > 1 and not timed[labels.index].all():
            cause = (
                f"the sessions of {subject} seem to be named by dates, which are not exported, "
                "and nothing else shows their order"
            )
            raise InputError(dataset, cause, "Give acq_time in their table of sessions")


def _without_dates(scans: Sequence[str]) -> dict[str, str]:
    """Map each scan's name to its exported name, in which labels like dates become numbers.

    A subject's labels are numbered from 1 in the order of ``scans``, so ``ses-20240131`` may
    become ``ses-1``. The subject's own label stays.
    """
    entities = {name: dict(part.partition("-")[::2] for part in name.split("_")) for name in scans}
    dated = {
        (own["sub"], key)
        for own in entities.values()
        for key, label in own.items()
        if key != "sub" and _DATED_LABEL.search(label)
    }
    if dated:
        subjects = sorted({f"sub-{subject}" for subject, _ in dated})
        warn(
            f"The names of the scans of {listed(subjects)} seem to hold dates, so those labels "
            "are exported as numbers, as in ses-1 and ses-2."
        )
    numbers: dict[tuple[str, str], dict[str, int]] = {each: {} for each in dated}

    def exported(subject: str, key: str, label: str) -> str:
        if (seen := numbers.get((subject, key))) is None:
            return f"{key}-{label}"
        return f"{key}-{seen.setdefault(label, len(seen) + 1)}"

    return {
        name: "_".join(exported(own["sub"], *pair) for pair in own.items())
        for name, own in entities.items()
    }


def _discreet(text: str) -> str:
    return _WITHHELD if _PATH.search(text) or _DATE.search(text) else text


def _record(scan: ScanOutputs) -> dict[str, Any]:
    """The fields of a scan's record that the group level reads, for export.

    The choices' reasons are left out, since one may name a file or a scanner.
    """
    record = scan.record
    if not record.scan:
        return {}
    return {
        "choices": [choice | {"reason": ""} for choice in record.choices],
        "methods": [
            re.sub(r"\S+\.safetensors", "the site's file", each)
            for each in record.methods
            if _discreet(each) == each
        ],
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
