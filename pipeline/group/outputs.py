"""Gathering the scans that count, and saying why each other one does not."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from ...algorithms.errors import InputError, listed, warn
from ...outputs import names
from ...outputs.identity import ScanId
from ...outputs.record import ProcessingRecord, State
from ...outputs.verdict import VERDICTS
from ..bids.dataset import select_labels
from ..bids.sidecars import entities_of, read_sidecar, texts
from ..bids.standing import WAITING, Inputs, Standing, all_standings, scan_files
from ..console.status import Refusal, Status
from .exchange import left_out_at_sites
from .exclusions import EXCLUDED, read_exclusions
from .measures import Kind
from .tables import read_measures, read_metrics

_READ = (names.QUALITY, names.TRACT_TABLE, names.REFERENCE_METRICS, names.REGION_TABLE)


@dataclass(frozen=True, eq=False)
class ScanOutputs:
    """What the group level reads of one processed scan: its record, quality and tables.

    ``tables`` has its tract and region measures, and ``warnings`` is a count. ``record`` is empty
    if only the tables were kept. ``verdict`` is ``pass``, ``check`` or ``fail``, or empty for
    version 0.1.0, and ``reason`` is the gravest cause of it. ``caveat`` says what has changed
    since the scan was processed.
    """

    id: ScanId
    folder: Path
    record: ProcessingRecord
    caveat: str
    quality: dict[str, float]
    warnings: int
    verdict: str
    reason: str
    tables: dict[Kind, pd.DataFrame]
    reference_metrics: pd.DataFrame | None

    @property
    def name(self) -> str:
        """The scan's name, such as ``sub-01_ses-a``."""
        return self.id.name

    @property
    def methods(self) -> tuple[str, ...]:
        """The scan's processing steps with their methods, each such as ``Denoising: mppca``."""
        return tuple(f"{choice['step']}: {choice['method']}" for choice in self.record.choices)

    @property
    def scale(self) -> str:
        """The scan's field strength and calibration in words, or empty if they are unknown."""
        return self.record.acquisition.scale if self.record.acquisition else ""

    def file(self, kind: names.Name, **entities: str | None) -> Path:
        """Where the scan's file of this kind is, or would be."""
        return self.folder / kind.of(self.name, **entities)


@dataclass
class Outputs:
    """An output folder's scans: those that the group level uses, and those ``left_out``.

    Each that is left out has its state and the reason.
    """

    scans: list[ScanOutputs] = field(default_factory=list)
    left_out: list[Standing] = field(default_factory=list)

    @property
    def damaged(self) -> bool:
        """Whether any scan was left out because one of its files could not be read."""
        return any(each.state is State.DAMAGED for each in self.left_out)


def gather(
    root: Path,
    dataset: Path | None,
    subjects: Sequence[str] = (),
    sessions: Sequence[str] = (),
    only: Collection[str] | None = None,
    exclusions: Path | None = None,
) -> Outputs:
    """Read the finished scans of the output folder ``root``, and list the others as left out.

    ``subjects``, ``sessions`` and the scan names in ``only`` narrow the choice, if they are given.
    ``exclusions`` is the table of ``--exclude-scans``, and ``dataset`` the BIDS folder of the
    inputs. Raises `Refusal` if no scan remains.
    """
    folders = {
        ScanId.of(kind.scan_of(path)): path.parent
        for kind in (names.QUALITY, names.TRACT_TABLE, names.REGION_TABLE)
        for path in scan_files(root, "sub-*", kind())
        if "seg" not in entities_of(path)
    }
    here = all_standings(root, Inputs(dataset) if dataset else None, folders)
    known = {each.scan: each for each in (*left_out_at_sites(root), *here)}
    scans = sorted(known)
    excluded = read_exclusions(exclusions, known) if exclusions else set()
    scans = _selected(_selected(scans, "sub", subjects, root), "ses", sessions, root)
    outputs = Outputs()
    for scan in (each for each in scans if only is None or each.name in only):
        standing = (
            Standing(scan, State.EXCLUDED, EXCLUDED) if scan.name in excluded else known[scan]
        )
        found = (
            _read_scan(standing, folders.get(scan)) if standing.state is State.DONE else standing
        )
        if isinstance(found, ScanOutputs):
            outputs.scans.append(found)
        else:
            outputs.left_out.append(found)
    if not outputs.scans:
        first = next((f" {each.scan.name}: {each.reason}" for each in outputs.left_out), "")
        raise Refusal(
            Status.UNUSABLE_INPUT if outputs.damaged else Status.NOTHING_MATCHED,
            f"{root}: it holds no finished scan that matches. Run the participant level "
            f"first.{first}",
        )
    return outputs


def warn_of_left_out(outputs: Outputs) -> None:
    """Warn of the scans that are left out of the group level, with one warning for each reason."""
    for reason in dict.fromkeys(each.reason for each in outputs.left_out):
        scans = [each.scan.name for each in outputs.left_out if each.reason == reason]
        warn(f"Left out: {listed(scans)}. {reason}")


def there(path: Path) -> bool:
    """Whether a path exists or is a symbolic link, even one whose target was not fetched."""
    return path.exists() or path.is_symlink()


def _selected(scans: list[ScanId], key: str, labels: Sequence[str], root: Path) -> list[ScanId]:
    if not labels:
        return scans
    own = [scan.subject if key == "sub" else scan.session for scan in scans]
    wanted = set(select_labels(key, labels, filter(None, own), root))
    return [scan for scan, label in zip(scans, own, strict=True) if label in wanted]


def _read_scan(standing: Standing, folder: Path | None) -> ScanOutputs | Standing:
    """Read a finished scan's quality metrics and tables from its output ``folder``.

    If a table is missing or damaged, it returns the scan's `Standing` with that state and reason.
    The images need not be there.
    """
    name = standing.scan.name
    record = standing.results or ProcessingRecord()
    if folder is None:
        return replace(standing, state=State.WAITING, reason=WAITING)
    for kind in _READ:
        written = any(file.endswith(kind.of(name)) for file in record.files)
        if written and not there(folder / kind.of(name)):
            reason = f"Its {kind()} is missing. Run the participant level again."
            return replace(standing, state=State.WAITING, reason=reason)
    quality, metrics = folder / names.QUALITY.of(name), folder / names.REFERENCE_METRICS.of(name)
    try:
        recorded = read_sidecar(quality) if there(quality) else {}
        return ScanOutputs(
            standing.scan,
            folder,
            record,
            caveat=standing.reason,
            quality={key: value for key, value in recorded.items() if type(value) in (int, float)},
            warnings=len(said) if isinstance(said := recorded.get("warnings"), list) else 0,
            verdict=found if (found := recorded.get("verdict")) in VERDICTS else "",
            reason=next(iter(texts(recorded, "reasons")), ""),
            tables=_read_tables(name, folder),
            reference_metrics=read_metrics(metrics) if there(metrics) else None,
        )
    except InputError as error:
        return replace(standing, state=State.DAMAGED, reason=str(error))


def _read_tables(name: str, folder: Path) -> dict[Kind, pd.DataFrame]:
    paths = {Kind.TRACT: names.TRACT_TABLE.of(name), Kind.REGION: names.REGION_TABLE.of(name)}
    tables = {
        kind: read_measures(folder / path, kind)
        for kind, path in paths.items()
        if there(folder / path)
    }
    for path in sorted(folder.glob(names.REGION_TABLE.of(name, seg="*"))):
        parcels = read_measures(path, Kind.REGION)
        parcels["region"] = f"{entities_of(path)['seg']}:" + parcels.region
        tables[Kind.REGION] = pd.concat([tables.get(Kind.REGION), parcels], ignore_index=True)
    return tables
