"""A scan's subject, session and acquisition. Its name is parsed here, and nowhere else."""

from dataclasses import dataclass
from functools import cache


@dataclass(frozen=True, order=True)
class ScanId:
    """A scan's ``name``, such as ``sub-01_ses-a_acq-ulf_run-1``, and the entities in it.

    ``subject`` and ``session`` have their prefixes, and ``acquisition`` has none. A part that the
    name lacks is empty.
    """

    name: str
    subject: str
    session: str
    acquisition: str
    #: The name that its runs have together, if each is a single volume.
    without_run: str

    @classmethod
    @cache
    def of(cls, name: str) -> "ScanId":
        """Parse a scan's name: the BIDS entities that begin the names of its files."""
        parts = {part.partition("-")[0]: part for part in name.split("_")}
        return cls(
            name,
            parts.get("sub", ""),
            parts.get("ses", ""),
            parts.get("acq", "").removeprefix("acq-"),
            "_".join(part for key, part in parts.items() if key != "run"),
        )

    @property
    def visit(self) -> str:
        """The subject and session, such as ``sub-01_ses-a``, or the subject without a session."""
        return "_".join(filter(None, (self.subject, self.session)))
