"""Gathering what the participant level wrote."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from ...algorithms.errors import InputError
from ...algorithms.io.tables import read_tsv
from ...algorithms.tracts.measures import MEASURES
from ...outputs.record import Account
from ..bids.dataset import select_labels
from ..bids.reference import scan_files
from ..bids.sidecars import read_sidecar
from ..console.status import Refusal, Status

TRACTS, QUALITY = "_desc-tracts_stats.tsv", "_desc-quality_stats.json"
#: The columns that say whose scan a row is of, and which tract.
SCAN, TRACT = ["participant_id", "scan"], ["tract", "hemisphere"]
ACQUIRED = "_acquired"
TRACT_MEASURES = [*MEASURES, *(name + ACQUIRED for name in MEASURES)]
_NOT_YET = "It has no outputs yet."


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

    @property
    def subject(self) -> str:
        return self.name.split("_")[0]

    def file(self, ending: str) -> Path:
        return self.folder / f"{self.name}{ending}"


@dataclass
class Outputs:
    """``left_out`` gives the reason for each scan or subject. ``damaged`` if a file is one."""

    scans: list[ScanOutputs] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    damaged: bool = False


def gather(
    root: Path,
    dataset: Path,
    subjects: Sequence[str] = (),
    sessions: Sequence[str] = (),
    only: Collection[str] | None = None,
) -> Outputs:
    """The scans of the given subjects and sessions, and of ``only`` those names if it is given."""
    folders = {
        path.name.removesuffix(ending): path.parent
        for ending in (QUALITY, TRACTS)
        for path in scan_files(root, "sub-*", ending)
    }
    begun = {
        path.name.removesuffix("_account.json") for path in root.glob("sub-*/log/*_account.json")
    }
    raw = {
        path.name.partition("_dwi.nii")[0] for path in scan_files(dataset, "sub-*", "_dwi.nii*")
    }
    # Runs of one volume each were joined under a name without the run.
    raw = {name for name in raw if re.sub(r"_run-[^_]+", "", name) not in begun}
    names = sorted({*folders, *begun, *raw})
    names = _selected(_selected(names, "sub", subjects, root), "ses", sessions, root)
    outputs = Outputs()
    for name in names if only is None else filter(only.__contains__, names):
        try:
            path = root / name.split("_")[0] / "log" / f"{name}_account.json"
            account = Account.load(path) if name in begun else Account()
            if account.failure or name not in folders:
                outputs.left_out[name] = (
                    f"It failed: {account.failure}" if account.failure else _NOT_YET
                )
            else:
                outputs.scans.append(_read_scan(name, folders[name], account))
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
    names = list(zip(table.cells[table.name("tract")], table.texts("hemisphere"), strict=True))
    if len(set(names)) < len(names):
        raise InputError(path, "it lists a tract twice", "Run the participant level again")
    present = [name for name in ("streamlines", *TRACT_MEASURES) if name in table.cells]
    columns = dict(zip(TRACT, zip(*names, strict=True), strict=True))
    return pd.DataFrame(columns | {name: table.numbers(name) for name in present})


def stacked(tables: dict[str, pd.DataFrame | None]) -> pd.DataFrame:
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


def tract_names(tracts: pd.DataFrame) -> dict[str, dict[str, str]]:
    """The `TRACT` columns of each label."""
    return tracts[TRACT].set_index(tract_labels(tracts)).drop_duplicates().to_dict("index")


def per_person(tracts: pd.DataFrame, measures: Sequence[str]) -> pd.DataFrame:
    """Each person's mean over their scans. The columns are a measure and a tract's label."""
    labels = tract_labels(tracts)
    means = tracts.groupby([tracts.participant_id, labels])[list(measures)].mean().unstack()
    return means.reindex(columns=pd.MultiIndex.from_product([measures, labels.unique()]))


def _selected(names: list[str], key: str, labels: Sequence[str], root: Path) -> list[str]:
    if not labels:
        return names
    found = (part for name in names for part in name.split("_") if part.startswith(f"{key}-"))
    wanted = set(select_labels(key, labels, found, root))
    return [name for name in names if wanted.intersection(name.split("_"))]


def _read_scan(name: str, folder: Path, account: Account) -> ScanOutputs:
    quality, tracts, metrics = (
        folder / f"{name}{ending}" for ending in (QUALITY, TRACTS, "_desc-reference_stats.tsv")
    )
    figures = read_sidecar(quality) if _there(quality) else {}
    return ScanOutputs(
        name,
        folder,
        account.source,
        account.protocol,
        methods=", ".join(f"{choice['step']}: {choice['method']}" for choice in account.choices),
        quality={key: value for key, value in figures.items() if type(value) in (int, float)},
        warnings=len(told) if isinstance(told := figures.get("warnings"), list) else 0,
        tracts=read_tracts(tracts) if _there(tracts) else None,
        reference_metrics=_read_metrics(metrics) if _there(metrics) else None,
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
