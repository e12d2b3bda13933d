"""Joining the sites' exports into one dataset, on which the group level runs as on any other."""

import json
import re
import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ...algorithms.errors import InputError, listed, warn
from ...algorithms.io.tables import folded, write_tsv
from ...outputs import names
from ...outputs.acquisition import Acquisition
from ...outputs.identity import ScanId
from ...outputs.record import ProcessingRecord, State
from ..bids.derivatives import Derivatives
from .exchange import CONTENTS, VISIT_ORDER, Export, ExportedScan, opened, write_pool
from .outputs import gather
from .site_differences import compare_column, warn_of_differences

#: The output folder within the pooled dataset.
OUTPUT = Path("derivatives", "ulfdmri")


def pool(files: Sequence[Path], folder: Path) -> pd.DataFrame:
    """Join the sites' export archives into one dataset in an empty folder.

    It warns of differences between the sites, such as in protocol. Returns a table of each scan's
    site, subject and exported variables, indexed by its name in the pooled dataset.
    """
    exports = {}
    for path in files:
        if path in exports:
            raise InputError(path, "it is given twice", "Give each file once")
        with opened(path) as (export, _):
            exports[path] = export
    units = _units(exports)
    prefixes = _prefixes(exports)
    root = folder / OUTPUT
    origins: dict[str, Path] = {}
    left_out: dict[str, list[str]] = {}
    rows = {}
    Derivatives(root).create()
    for path, export in exports.items():
        prefix = f"sub-{prefixes[export.site]}"
        with opened(path) as (_, archive):
            for name, scan in export.scans.items():
                own = ScanId.of(prefix + name.removeprefix("sub-"))
                if own.name in origins:
                    cause = f"both it and {origins[own.name].name} hold {name} of {export.site}"
                    raise InputError(path, cause, "Give only each site's newest file")
                origins[own.name] = path
                _unpack(path, archive, name, scan, own, root)
                rows[own.name] = {
                    "participant_id": own.subject,
                    "session_id": own.session or None,
                    "site": export.site,
                    "site_label": ScanId.of(name).subject,
                    VISIT_ORDER: scan.order,
                } | {_spelling(units, key): cell for key, cell in scan.columns.items()}
        left_out |= {
            prefix + name.removeprefix("sub-"): why for name, why in export.left_out.items()
        }
    write_pool(root, list(prefixes), {n: why for n, why in left_out.items() if n not in rows})
    table = pd.DataFrame.from_dict(rows, "index", object).sort_index()
    for column in units:
        compare_column(table[column], table.site, origins)
    _write_people(folder, table, units)

    outputs = gather(root, None)
    for each in (each for each in outputs.left_out if each.scan.name in origins):
        if each.state is State.DAMAGED:
            cause = f"a table of {each.scan.name} is damaged"
            raise InputError(origins[each.scan.name], cause, "Have the site export it again")
    warn_of_differences(outputs.scans, table.site)
    return table


def _spelling(units: Iterable[str], column: str) -> str:
    """The name in ``units`` that is ``column`` in another spelling, or else ``column`` itself.

    ``units`` holds the column names of the sites that were read so far.
    """
    return next((name for name in units if folded(name) == folded(column)), column)


def _units(exports: Mapping[Path, Export]) -> dict[str, str | None]:
    """Each exported column's unit, if known. Sites that give a column two units are refused."""
    units: dict[str, str | None] = {}
    for path, export in exports.items():
        for column, unit in export.units.items():
            name = _spelling(units, column)
            units[name] = units.get(name) or unit
            if unit and folded(unit) != folded(str(units[name])):
                cause = f"its {column} is in {unit}, and an earlier file's in {units[name]}"
                raise InputError(path, cause, "Have the sites agree on one unit, and export again")
    for name in units:
        lacking = {e.site for e in exports.values() if folded(name) not in map(folded, e.units)}
        if lacking:
            warn(
                f"{listed(sorted(lacking))} did not export the column {name}, so their people are "
                "left out of whatever needs it."
            )
    return units


def _prefixes(exports: Mapping[Path, Export]) -> dict[str, str]:
    """The prefix for each site's subject labels: empty, unless two sites share a label."""
    labels: dict[str, set[str]] = defaultdict(set)
    for export in exports.values():
        labels[export.site] |= {ScanId.of(n).subject for n in (*export.scans, *export.left_out)}
    prefixes = {site: re.sub(r"[^A-Za-z0-9]", "", site) for site in labels}

    def shared(before: Mapping[str, str]) -> list[str]:
        # Some file systems do not tell capitals from small letters.
        own = ({f"sub-{before[site]}{s[4:]}".lower() for s in labels[site]} for site in labels)
        return sorted(
            name for name, n in Counter(x for each in own for x in each).items() if n > 1
        )

    plain = dict.fromkeys(labels, "")
    if len(set(map(folded, labels))) < len(labels) or (shared(plain) and shared(prefixes)):
        cause = f"the sites' names are too much alike to tell apart: {listed(list(labels))}"
        raise InputError(list(exports)[-1], cause, "Export with another --site")
    if not (both := shared(plain)):
        return plain
    site = next(iter(labels))
    warn(
        f"Several sites use the labels {listed(both, 3)}. They are taken as different people, and "
        f"every label now begins with its site, as in sub-{prefixes[site]}{min(labels[site])[4:]}."
    )
    return prefixes


def _unpack(
    path: Path, archive: zipfile.ZipFile, name: str, scan: ExportedScan, own: ScanId, root: Path
) -> None:
    """Write one exported scan's tables, quality and record into the output folder ``root``.

    ``name`` is the scan's name in the archive, and ``own`` its identity in the pooled dataset.
    ``path`` is the archive's, for errors.
    """
    folder = Path(own.session, "dwi")
    (root / own.subject / folder).mkdir(parents=True, exist_ok=True)
    contents = {table: archive.read(f"{name}_{table}") for table in scan.tables}
    contents[names.QUALITY()] = json.dumps(scan.quality, indent=2).encode()
    files = {folder / f"{own.name}_{table}": content for table, content in contents.items()}
    for file, content in files.items():
        (root / own.subject / file).write_bytes(content)
    # A record without any table would count as that of a run which wrote nothing.
    if scan.record and scan.tables:
        try:
            stored = scan.record["acquisition"]
            record = replace(
                ProcessingRecord(**scan.record),
                scan=own.name,
                files=[file.as_posix() for file in files],
                acquisition=Acquisition(**stored) if stored else None,
            )
        except (KeyError, TypeError):
            cause = f"the record of {name} in its {CONTENTS} is damaged"
            raise InputError(path, cause, "Have the site export it again") from None
        names.record_path(root, own.name).parent.mkdir(exist_ok=True)
        names.record_path(root, own.name).write_text(record.to_json(), encoding="utf-8")


def _write_people(folder: Path, scans: pd.DataFrame, units: Mapping[str, str | None]) -> None:
    """Write participants.tsv, its sidecar and the description of the pooled dataset.

    Columns that change between anyone's visits go into sessions.tsv.
    """
    visits = scans.drop_duplicates(["participant_id", "session_id"])
    people = visits.drop(columns="session_id").groupby("participant_id")
    changing = [name for name, n in people.nunique(dropna=False).max().items() if n > 1]
    steady = visits.drop(columns=["session_id", VISIT_ORDER, *changing], errors="ignore")
    write_tsv(folder / "participants.tsv", steady.drop_duplicates().to_dict("records"))
    if changing:
        rows = visits[["participant_id", "session_id", *changing]]
        write_tsv(folder / "sessions.tsv", rows.to_dict("records"))
    sidecar = {
        "site": {"Description": "The site that exported this person"},
        "site_label": {"Description": "This person's label at their site"},
    } | {name: {"Units": unit} for name, unit in units.items() if unit}
    description = {"Name": "Pooled by ulfdmri, without images", "BIDSVersion": "1.10.1"}
    for name, content in (("participants", sidecar), ("dataset_description", description)):
        (folder / f"{name}.json").write_text(json.dumps(content, indent=2), encoding="utf-8")
