"""The files of a parcellation. The settings hold them, so nothing heavy is imported."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class ParcellationFiles:
    """A parcellation's ``image`` of labels and ``table`` of names. ``label`` names the outputs."""

    label: str
    image: Path
    table: Path
    region_count: int = 0
