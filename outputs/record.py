"""A scan's processing record: the content of its report, and what a later run resumes from."""

import errno
import json
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from ..algorithms.errors import InputError, ProcessingError, cannot_write

#: Version 2 added ``covers``, ``severities`` and a figure's ``rows``.
FORMAT_VERSION = 2
#: The name of a step's record in its work folder.
STEP_FILE = "record.json"
_CANNOT_WRITE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES)


@dataclass
class ProcessingRecord:
    """One step's record, or with `extend` a whole scan's.

    ``files`` are derivatives. Each of ``figures`` has a ``file``, a ``title`` and a ``caption``;
    each of ``tables`` a ``title`` and ``rows``; each of ``choices`` a ``step``, a ``method`` and a
    ``reason``. ``source`` is a digest of the scan's own files, and ``fingerprint`` of all that
    the results depend on. ``failure_kind`` is ``input``, ``output`` or ``processing``.
    ``severities`` gives each warning's verdict, which is ``check`` for one that it lacks.
    ``covers`` names the dataset's other scans that went into this one, or were skipped beside it.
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

    def extend(self, other: "ProcessingRecord") -> None:
        """Merge in a later step's lists and dictionaries, without duplicates."""
        for entry in fields(self):
            mine, theirs = getattr(self, entry.name), getattr(other, entry.name)
            if isinstance(mine, list):
                mine.extend(item for item in theirs if item not in mine)
            elif isinstance(mine, dict):
                mine.update(theirs)

    def fail(self, error: BaseException) -> None:
        """Set ``failure`` and ``failure_kind`` from an exception."""
        if isinstance(error, InputError):
            self.failure, self.failure_kind = str(error), "input"
        elif isinstance(error, OSError) and error.errno in _CANNOT_WRITE:
            self.failure, self.failure_kind = cannot_write(error), "output"
        else:
            known = isinstance(error, ProcessingError)
            self.failure = str(error) if known else f"{type(error).__name__}: {error}"
            self.failure_kind = "processing"

    def to_json(self) -> str:
        """Every field by name, with the format's version."""
        return json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1)

    @classmethod
    def load(cls, path: Path) -> "ProcessingRecord":
        """Read a stored record. Raises `InputError` if it is damaged or of a later format."""
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            if content.pop("format_version") <= FORMAT_VERSION:
                return cls(**content)
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(path, "the file is damaged", "Delete it and run again") from None
        raise InputError(path, "a later ulfdmri wrote it", "Upgrade, or use another output folder")
