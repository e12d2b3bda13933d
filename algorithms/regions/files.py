"""The files of a parcellation. The settings hold them, so nothing heavy is imported."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class ParcellationFiles:
    """An ``image`` of labels and its ``table`` of names. ``label`` names the outputs."""

    label: str
    image: Path
    table: Path
    region_count: int = 0
