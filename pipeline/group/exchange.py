"""The file in which a site sends its tables, and the folder in which such files are pooled.

The file is a ZIP archive without folders: `CONTENTS`, and the scans' tables under their own names.
"""

import json
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from lzma import LZMAError
from pathlib import Path, PureWindowsPath
from typing import Any

from ...algorithms.errors import InputError
from ...algorithms.io.atomic import staged
from ...algorithms.io.text import read_versioned
from ...outputs.identity import ScanId
from ...outputs.record import State
from ..bids.standing import Standing

CONTENTS = "contents.json"
#: In a pooled output folder. It names the sites, and the scans that they had left out.
POOL = "pool.json"
#: A column of the pooled table of sessions: each visit's place among its person's, from 1.
VISIT_ORDER = "visit_order"
_EXPORT_FORMAT, _POOL_FORMAT, _VERSION = "ulfdmri export", "ulfdmri pool", 1
_SCAN = re.compile(r"sub-[\w+-]+")
_TABLE = re.compile(r"[\w+-]+\.tsv")
#: In bytes. No table of ours comes near it.
_LARGEST = 200_000_000
_AGAIN = "Have the site run ulfdmri-tool export again"


@dataclass(frozen=True)
class ExportedScan:
    """One processed scan, as a site exports it for a multisite study.

    ``record`` is part of its processing record, ``quality`` has its quality metrics and verdict,
    and ``columns`` its person's variables, such as age. ``tables`` are the names of its files,
    after ``<scan>_``. ``order`` numbers its visit among its person's, from 1.
    """

    record: dict[str, Any]
    quality: dict[str, Any]
    columns: dict[str, str | None]
    tables: list[str]
    order: int | None = None


@dataclass(frozen=True)
class Export:
    """The contents of the archive that one site sends to a multisite study.

    ``scans`` are by name, and ``left_out`` has the state and the reason of each scan that did not
    count. ``units`` has each exported variable, such as age, with its unit or None.
    """

    site: str
    units: dict[str, str | None]
    scans: dict[str, ExportedScan]
    left_out: dict[str, list[str]] = field(default_factory=dict)

    @property
    def members(self) -> list[str]:
        """The names of all the scans' tables in the export's archive."""
        return [f"{name}_{table}" for name, scan in self.scans.items() for table in scan.tables]

    def save(self, path: Path, tables: Mapping[str, Path]) -> None:
        """Write the export as a ZIP archive without time stamps.

        ``tables`` gives the file to copy for each table's name in the archive.
        """
        contents = {"format": _EXPORT_FORMAT, "format_version": _VERSION} | asdict(self)
        with staged(path) as file, zipfile.ZipFile(file, "w") as archive:

            def add(name: str, content: bytes | str) -> None:
                entry = zipfile.ZipInfo(name)
                entry.external_attr = 0o644 << 16
                archive.writestr(entry, content, zipfile.ZIP_DEFLATED)

            add(CONTENTS, json.dumps(contents, indent=1))
            for name in self.members:
                add(name, tables[name].read_bytes())


@contextmanager
def opened(path: Path) -> Iterator[tuple[Export, zipfile.ZipFile]]:
    """Open a site's export file, and yield its checked contents and its ZIP archive.

    Raises `InputError` for any other file, also while it is read.
    """
    if not path.is_file():
        raise InputError(path, "there is no such file", "Check the path")
    try:
        with zipfile.ZipFile(path) as archive:
            yield _checked(path, archive), archive
    except (
        zipfile.BadZipFile,
        zlib.error,
        LZMAError,
        EOFError,
        NotImplementedError,
        RuntimeError,
    ):
        cause = "it is damaged, encrypted, or no ZIP file"
        raise InputError(path, cause, f"Copy it again. {_AGAIN} if that fails") from None


def _checked(path: Path, archive: zipfile.ZipFile) -> Export:
    names = archive.namelist()
    for entry in archive.infolist():
        name = PureWindowsPath(entry.filename)
        if name.anchor or ".." in name.parts:
            cause = f"its entry {entry.filename!r} would unpack outside its folder"
            raise InputError(path, cause, f"Do not unpack it. {_AGAIN}")
        if entry.file_size > _LARGEST:
            raise InputError(path, f"its entry {entry.filename!r} is far too large", _AGAIN)
    if CONTENTS not in names:
        raise InputError(path, f"it has no {CONTENTS}, so it is no export or was repacked", _AGAIN)
    later = False
    try:
        contents = json.loads(archive.read(CONTENTS))
        later = contents.pop("format_version") > _VERSION
        kind = contents.pop("format")
        scans = {name: ExportedScan(**scan) for name, scan in contents.pop("scans").items()}
        export = Export(**contents, scans=scans)
        sound = (
            kind == _EXPORT_FORMAT
            and export.site.strip()
            and all(map(_SCAN.fullmatch, [*scans, *export.left_out]))
            and all(map(_TABLE.fullmatch, export.members))
            and all(scan.columns.keys() == export.units.keys() for scan in scans.values())
            and all(State(state) for state, _ in export.left_out.values())
        )
    except (ValueError, KeyError, TypeError, AttributeError):
        sound = False
    if later:
        raise InputError(path, "a later ulfdmri wrote it", "Upgrade ulfdmri")
    if not sound:
        raise InputError(path, f"its {CONTENTS} is damaged", _AGAIN)
    if sorted(names) != sorted([CONTENTS, *export.members]):
        raise InputError(path, f"its files are not those that its {CONTENTS} lists", _AGAIN)
    return export


def write_pool(root: Path, sites: list[str], left_out: Mapping[str, list[str]]) -> None:
    """Mark an output folder as pooled from several sites, by writing ``pool.json`` into it.

    ``left_out`` has the state and the reason of each scan that a site left out, by its name.
    """
    content = {"format": _POOL_FORMAT, "format_version": _VERSION}
    content |= {"sites": sites, "left_out": left_out}
    (root / POOL).write_text(json.dumps(content, indent=1), encoding="utf-8")


def is_pooled(root: Path) -> bool:
    """Whether ``ulfdmri-tool pool`` made this output folder."""
    return (root / POOL).exists()


def left_out_at_sites(root: Path) -> list[Standing]:
    """The scans that the sites left out of their exports, with each one's state and reason.

    ``root`` is an output folder. The list is empty unless it was pooled from exports.
    """

    def build(content: dict) -> list[Standing]:
        pairs = content["left_out"].items()
        return [Standing(ScanId.of(name), State(state), why) for name, (state, why) in pairs]

    if not is_pooled(root):
        return []
    return read_versioned(root / POOL, _POOL_FORMAT, _VERSION, build, "not ours", "Pool again")


def refuse_without_images(root: Path, flag: str) -> None:
    """Raise `InputError` if ``root`` was pooled from sites' exports, and so has no images.

    ``flag`` is the option that needs them, for the message.
    """
    if is_pooled(root):
        raise InputError(
            root,
            f"{flag} needs the scans' images, and a pooled folder holds only their tables",
            "Use --harmonise combat and the tests along the tracts, or run it at one site",
        )
