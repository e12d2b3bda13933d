"""Gathering what the participant level wrote."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ...algorithms.dwi.measures import MEASURES
from ...algorithms.errors import InputError
from ...algorithms.io.tables import Table, read_tsv
from ...algorithms.tracts.bundles import OWN_STREAMLINES
from ...algorithms.tracts.measures import (
    ACQUIRED,
    LESION_SHARE,
    MEASURED_IN,
    STANDARD_ERRORS,
    TRACT_MEASURES,
)
from ...outputs import names
from ...outputs.record import ProcessingRecord
from ...outputs.staleness import is_empty
from ...outputs.verdict import VERDICTS
from ..bids.dataset import select_labels
from ..bids.reference import scan_files
from ..bids.sidecars import entities_of, read_sidecar, texts
from ..console.status import Refusal, Status
from .definitions import Definitions, definitions_of
from .exclusions import EXCLUDED, read_exclusions

#: The columns that say whose scan a row is of, and which tract.
SCAN, TRACT = ["participant_id", "scan"], ["tract", "hemisphere"]
MEASURE_COLUMNS = [*TRACT_MEASURES, *(name + ACQUIRED for name in TRACT_MEASURES)]
FAILED = "It failed:"
_NOT_YET = "It has no outputs yet. Run the participant level, which does it or says why it cannot."
_READ = (names.QUALITY, names.TRACT_TABLE, names.REFERENCE_METRICS, names.REGION_TABLE)


@dataclass(frozen=True, eq=False)
class ScanOutputs:
    """One finished scan. Its ``protocol`` and ``methods`` are in words."""

    name: str
    folder: Path
    source: str
    protocol: str
    methods: str
    quality: dict[str, float]
    warnings: int
    tracts: pd.DataFrame | None
    reference_metrics: pd.DataFrame | None
    #: As ``tracts``. A parcel is named like ``Schaefer:Vis_1``.
    regions: pd.DataFrame | None = None
    #: It is empty for a scan of version 0.1.0. ``reason`` is the gravest for it.
    verdict: str = ""
    reason: str = ""

    @property
    def subject(self) -> str:
        """Such as ``sub-01``."""
        return self.name.split("_")[0]

    def file(self, kind: names.Name, **entities: str | None) -> Path:
        """Where its file of this kind is, or would be."""
        return self.folder / kind.of(self.name, **entities)


@dataclass
class Outputs:
    """The finished scans, and the reason for each that is ``left_out``.

    ``damaged`` says whether an unreadable file is among the reasons.
    """

    scans: list[ScanOutputs] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    damaged: bool = False


def gather(
    root: Path,
    dataset: Path,
    subjects: Sequence[str] = (),
    sessions: Sequence[str] = (),
    only: Collection[str] | None = None,
    exclusions: Path | None = None,
) -> Outputs:
    """The scans of the given subjects and sessions, and of ``only`` those names if it is given."""
    folders = {
        kind.scan_of(path): path.parent
        for kind in (names.QUALITY, names.TRACT_TABLE, names.REGION_TABLE)
        for path in scan_files(root, "sub-*", kind())
        if "_seg-" not in path.name
    }
    begun = set(map(names.RECORD.scan_of, root.glob(str(names.record_path(Path(), "sub-*")))))
    raw = {path.name.partition("_dwi.nii")[0] for path in scan_files(dataset, "sub-*", "dwi.nii*")}
    # Runs of one volume each were joined under a name without the run.
    raw = {name for name in raw if re.sub(r"_run-[^_]+", "", name) not in begun}
    scans = sorted({*folders, *begun, *raw})
    excluded = read_exclusions(exclusions, scans) if exclusions else set()
    scans = _selected(_selected(scans, "sub", subjects, root), "ses", sessions, root)
    outputs, covered = Outputs(), _covered(root, begun)
    for name in scans if only is None else filter(only.__contains__, scans):
        if name in excluded:
            outputs.left_out[name] = EXCLUDED
            continue
        if name in covered:
            if name in begun:
                outputs.left_out[name] = f"It is part of {covered[name]}."
            continue
        try:
            path = names.record_path(root, name)
            record = ProcessingRecord.load(path) if name in begun else ProcessingRecord()
            if reason := _why_unfinished(name, folders.get(name), record):
                outputs.left_out[name] = reason
            else:
                outputs.scans.append(_read_scan(name, folders[name], record))
        except InputError as error:
            outputs.left_out[name], outputs.damaged = str(error), True
    if not outputs.scans:
        first = next((f" {name}: {why}" for name, why in outputs.left_out.items()), "")
        raise Refusal(
            Status.UNUSABLE_INPUT if outputs.damaged else Status.NOTHING_MATCHED,
            f"{root}: it holds no finished scan that matches. Run the participant level "
            f"first.{first}",
        )
    return outputs


def read_tracts(path: Path) -> pd.DataFrame:
    """A scan's tract table, with those of its usual columns that it has."""
    table = read_tsv(path, "tract")
    named = table.texts(MEASURED_IN) if MEASURED_IN in table.cells else [None] * len(table.lines)
    return _measures(table, "tract", {MEASURED_IN: [name or OWN_STREAMLINES for name in named]})


def read_regions(path: Path) -> pd.DataFrame:
    """A scan's region table, with the regions' names under ``tract``."""
    return _measures(read_tsv(path, "region"), "region", {})


def read_profiles(scan: ScanOutputs) -> dict[tuple[str, str, str], np.ndarray]:
    """A scan's profiles (nodes,) by measure, tract and hemisphere. There may be none."""
    if not _there(path := scan.file(names.TRACT_PROFILES)):
        return {}
    try:
        # pandas reads these large tables of our own ten times faster than `read_tsv`.
        table = pd.read_csv(
            path,
            sep="\t",
            dtype=dict.fromkeys(TRACT, str),
            keep_default_na=False,
            na_values=["n/a", ""],
        )
        measures = [name for name in MEASURES if name in table]
        values, nodes = table[measures].to_numpy(np.float32), table["node"].to_numpy(int)
        rows = table.fillna({"hemisphere": ""}).groupby(TRACT, sort=False).indices
    except (ValueError, KeyError, OSError):
        raise InputError(path, "it is damaged", "Run the participant level again") from None
    return {
        (measure, tract, side): values[own[nodes[own].argsort()], column]
        for column, measure in enumerate(measures)
        for (tract, side), own in rows.items()
    }


def _measures(table: Table, key: str, more: dict[str, list[str]]) -> pd.DataFrame:
    tracts = list(zip(table.cells[table.name(key)], table.texts("hemisphere"), strict=True))
    if len(set(tracts)) < len(tracts):
        raise InputError(table.path, f"it lists a {key} twice", "Run the participant level again")
    numbers = ("streamlines", *MEASURE_COLUMNS, *STANDARD_ERRORS, LESION_SHARE)
    present = [name for name in numbers if name in table.cells]
    columns = dict(zip(TRACT, zip(*tracts, strict=True), strict=True))
    return pd.DataFrame(columns | {name: table.numbers(name) for name in present} | more)


def _all_regions(name: str, folder: Path) -> pd.DataFrame | None:
    own = folder / names.REGION_TABLE.of(name)
    tables = [read_regions(own)] if _there(own) else []
    for path in sorted(folder.glob(names.REGION_TABLE.of(name, seg="*"))):
        parcels = read_regions(path)
        tables.append(parcels.assign(tract=f"{entities_of(path)['seg']}:" + parcels.tract))
    return pd.concat(tables, ignore_index=True) if tables else None


def stack_scans(tables: dict[str, pd.DataFrame | None]) -> pd.DataFrame:
    """The tables of scans by name, one below the other, after the `SCAN` columns."""
    present = {name: table for name, table in tables.items() if table is not None}
    if not present:
        return pd.DataFrame(columns=SCAN)
    frame = pd.concat(present, names=["scan", None]).reset_index("scan").reset_index(drop=True)
    frame.insert(0, "participant_id", frame.scan.str.split("_").str[0])
    return frame


def tract_labels(tracts: pd.DataFrame) -> pd.Series:
    """Such as ``Fornix L`` and ``ForcepsMajor``."""
    return (
        (tracts.tract + " " + tracts.hemisphere.fillna("").astype(str)).str.strip().rename("label")
    )


def tract_definitions(tracts: pd.DataFrame) -> Definitions:
    """What each tract of a stacked table was measured in."""
    return (
        definitions_of(tract_labels(tracts), tracts[MEASURED_IN]) if MEASURED_IN in tracts else {}
    )


def tract_names(tracts: pd.DataFrame) -> dict[str, dict[str, str]]:
    """The `TRACT` columns of each label."""
    return tracts[TRACT].set_index(tract_labels(tracts)).drop_duplicates().to_dict("index")


def per_person(tracts: pd.DataFrame, measures: Sequence[str]) -> pd.DataFrame:
    """Each person's mean over their scans. The columns are a measure and a tract's label."""
    labels = tract_labels(tracts)
    means = tracts.groupby([tracts.participant_id, labels])[list(measures)].mean().unstack()
    return means.reindex(columns=pd.MultiIndex.from_product([measures, labels.unique()]))


def _selected(scans: list[str], key: str, labels: Sequence[str], root: Path) -> list[str]:
    if not labels:
        return scans
    found = (part for name in scans for part in name.split("_") if part.startswith(f"{key}-"))
    wanted = set(select_labels(key, labels, found, root))
    return [name for name in scans if wanted.intersection(name.split("_"))]


def _covered(root: Path, scans: Collection[str]) -> dict[str, str]:
    """For each scan that went into another finished one, the name of that."""
    covered: dict[str, str] = {}
    for name in scans:
        with suppress(InputError):
            record = ProcessingRecord.load(names.record_path(root, name))
            covered |= dict.fromkeys([] if record.failure else record.covers, name)
    return covered


def _why_unfinished(name: str, folder: Path | None, record: ProcessingRecord) -> str | None:
    """Images may have been deleted to save space, but not a table that the group level reads."""
    if record.failure:
        return f"{FAILED} {record.failure}"
    if folder is None or is_empty(record):
        return _NOT_YET
    for kind in _READ:
        written = any(file.endswith(kind.of(name)) for file in record.files)
        if written and not _there(folder / kind.of(name)):
            return f"Its {kind()} is missing. Run the participant level again."
    return None


def _read_scan(name: str, folder: Path, record: ProcessingRecord) -> ScanOutputs:
    quality, tracts, metrics, _ = (folder / kind.of(name) for kind in _READ)
    recorded = read_sidecar(quality) if _there(quality) else {}
    return ScanOutputs(
        name,
        folder,
        record.source,
        record.protocol,
        methods=", ".join(f"{choice['step']}: {choice['method']}" for choice in record.choices),
        quality={key: value for key, value in recorded.items() if type(value) in (int, float)},
        warnings=len(listed) if isinstance(listed := recorded.get("warnings"), list) else 0,
        tracts=read_tracts(tracts) if _there(tracts) else None,
        reference_metrics=_read_metrics(metrics) if _there(metrics) else None,
        verdict=found if (found := recorded.get("verdict")) in VERDICTS else "",
        reason=next(iter(texts(recorded, "reasons")), ""),
        regions=_all_regions(name, folder),
    )


def _there(path: Path) -> bool:
    """True of an unfetched link too, so that reading it says so."""
    return path.exists() or path.is_symlink()


def _read_metrics(path: Path) -> pd.DataFrame:
    table = read_tsv(path, "metric")
    values = {name: table.texts(name) for name in ("value", f"value{ACQUIRED}")}
    # The PSNR of identical images is infinite.
    numbers = pd.DataFrame(values).apply(pd.to_numeric, errors="coerce")
    return pd.DataFrame({"metric": table.texts("metric"), **numbers})
