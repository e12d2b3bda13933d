"""A scan's processing record: the content of its report, and what a later run resumes from."""

import errno
import json
from dataclasses import asdict, dataclass, field, fields
from enum import StrEnum
from pathlib import Path
from typing import Any

from ..algorithms.errors import InputError, ProcessingError, cannot_write
from .acquisition import Acquisition

#: Version 2 added ``covers``, ``severities`` and a figure's ``rows``. Version 3 added
#: ``acquisition``, ``inputs``, ``runs``, ``serial``, ``stop_after``, ``state`` and ``steps``.
FORMAT_VERSION = 3
#: The name of a step's record in its work folder.
STEP_FILE = "record.json"
_CANNOT_WRITE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES)


class State(StrEnum):
    """The state of a scan's processing. Only a scan that is done counts at the group level.

    A processing record holds ``done``, ``refused`` or ``failed``. The rest follow from the other
    records and the dataset.
    """

    DONE = "done"
    REFUSED = "refused"
    FAILED = "failed"
    SUPERSEDED = "superseded"
    WITHOUT_INPUT = "without input"
    WAITING = "waiting"
    EXCLUDED = "excluded"
    DAMAGED = "damaged"


@dataclass
class ProcessingRecord:
    """What one step did, wrote and warned of, or with `extend` all the steps of a scan.

    ``files`` are derivatives. Each of ``figures`` has a ``file``, a ``title`` and a ``caption``;
    each of ``tables`` a ``title`` and ``rows``; each of ``choices`` a ``step``, a ``method`` and a
    ``reason``. ``source`` is a digest of the scan's own files, and ``fingerprint`` of all that
    the results depend on. ``failure_kind`` is ``input``, ``output`` or ``processing``.
    ``severities`` gives each warning's verdict, which is ``check`` for one that it lacks, and
    ``steps`` the name of the step that gave it.
    ``covers`` names the dataset's other scans that went into this one, or were skipped beside it,
    and ``runs`` the series that it combines. ``inputs`` has a digest of each of its own files, by
    the path within the dataset. Among a subject's results, the highest ``serial`` is the newest.
    ``protocol`` is for reading, and ``acquisition`` for comparing.
    """

    files: list[str] = field(default_factory=list)
    figures: list[dict[str, str]] = field(default_factory=list)
    tables: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    choices: list[dict[str, str]] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    references: list[str] = field(default_factory=list)
    quality: dict[str, Any] = field(default_factory=dict)
    severities: dict[str, str] = field(default_factory=dict)
    covers: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)
    scan: str = ""
    protocol: str = ""
    source: str = ""
    fingerprint: str = ""
    failure: str = ""
    failure_kind: str = ""
    acquisition: Acquisition | None = None
    inputs: dict[str, str] = field(default_factory=dict)
    runs: list[str] = field(default_factory=list)
    serial: int = 0
    stop_after: str = ""
    steps: dict[str, str] = field(default_factory=dict)

    @property
    def state(self) -> State:
        """How the run that wrote this record ended: done, refused for its input, or failed."""
        if not self.failure:
            return State.DONE
        return State.REFUSED if self.failure_kind == "input" else State.FAILED

    def extend(self, other: "ProcessingRecord") -> None:
        """Merge in a later step's lists and dictionaries, without duplicates."""
        for entry in fields(self):
            mine, theirs = getattr(self, entry.name), getattr(other, entry.name)
            if isinstance(mine, list):
                mine.extend(item for item in theirs if item not in mine)
            elif isinstance(mine, dict):
                for key, value in theirs.items():
                    mine[key] = mine.get(key, {}) | value if isinstance(value, dict) else value

    def fail(self, error: BaseException) -> None:
        """Set ``failure`` and ``failure_kind`` from an exception."""
        if isinstance(error, InputError):
            self.failure = str(error)
            self.failure_kind = "input"
        elif isinstance(error, OSError) and error.errno in _CANNOT_WRITE:
            self.failure = cannot_write(error)
            self.failure_kind = "output"
        else:
            known = isinstance(error, ProcessingError)
            self.failure = str(error) if known else f"{type(error).__name__}: {error}"
            self.failure_kind = "processing"

    def to_json(self) -> str:
        """The record as JSON: every field by name, with the state and the format's version."""
        header = {"format_version": FORMAT_VERSION, "state": self.state}
        return json.dumps(header | asdict(self), indent=1)

    @classmethod
    def load(cls, path: Path) -> "ProcessingRecord":
        """Read a stored record. Raises `InputError` if it is damaged or of a later format."""
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            if content.pop("format_version") <= FORMAT_VERSION:
                content.pop("state", None)
                stored = content.pop("acquisition", None)
                record = cls(**content)
                record.acquisition = (
                    Acquisition(**stored)
                    if stored
                    else Acquisition.of_old_record(record.protocol, record.choices)
                )
                return record
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(path, "the file is damaged", "Delete it and run again") from None
        raise InputError(path, "a later ulfdmri wrote it", "Upgrade, or use another output folder")
