"""A study's measures, in its tracts or in its regions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import pandas as pd

from ...algorithms.tracts.measures import ACQUIRED, MEASURED_IN, TRACT_MEASURES
from ...outputs.identity import ScanId
from .definitions import Definitions, definitions_of

#: The columns that say whose scan a row is of.
SCAN = ["participant_id", "scan"]
#: The columns that name a row in a table of tracts, and in those that hold both kinds.
TRACT = ["tract", "hemisphere"]
MEASURE_COLUMNS = [*TRACT_MEASURES, *(name + ACQUIRED for name in TRACT_MEASURES)]


class Kind(StrEnum):
    """Whether a row is measured in a tract or in a region. The value is its naming column."""

    TRACT = "tract"
    REGION = "region"


@dataclass(frozen=True, eq=False)
class Measures:
    """A study's measures in its tracts, or in its regions, as one long table.

    ``rows`` has one for each scan and tract or region: the `SCAN` columns, `keys` and numbers. A
    parcel is a region named like ``Schaefer:Vis_1``. The scans that are set ``aside`` are in
    ``rows``, but are neither averaged with a person's others nor taken as their repeats.
    """

    kind: Kind
    rows: pd.DataFrame
    aside: frozenset[str] = frozenset()

    @property
    def keys(self) -> list[str]:
        """The columns that name a row's tract or region."""
        return [self.kind.value, "hemisphere"]

    @cached_property
    def labels(self) -> pd.Series:
        """Each row's label, such as ``Fornix L`` or ``ForcepsMajor``."""
        return labels_of(self.rows, self.kind) if len(self.rows) else pd.Series(dtype=object)

    @cached_property
    def identities(self) -> dict[str, dict[str, str]]:
        """The name and the hemisphere of each tract or region (its `keys`), by its label."""
        named = self.rows.reindex(columns=self.keys).set_index(self.labels)
        return named.drop_duplicates().to_dict("index")

    @cached_property
    def names(self) -> list[str]:
        """The names of the measure columns that hold a value, on the finest or acquired grid."""
        rows = self.rows
        return [name for name in MEASURE_COLUMNS if name in rows and rows[name].notna().any()]

    @cached_property
    def grids(self) -> dict[str, str]:
        """The suffix of each grid's columns, by ``finest`` or ``acquired``.

        Without super-resolution, there is one grid.
        """
        both = [name for name in self.names if name + ACQUIRED in self.names]
        if all(self.rows[name].equals(self.rows[name + ACQUIRED]) for name in both):
            return {"acquired" if both else "finest": ""}
        return {"finest": "", "acquired": ACQUIRED}

    @property
    def distinct(self) -> list[str]:
        """The measures' `names`, without the acquired grid's if there is no other grid."""
        return [name for name in self.names if len(self.grids) > 1 or not name.endswith(ACQUIRED)]

    @property
    def definitions(self) -> Definitions:
        """The ``measured_in`` values of each tract or region, by its label."""
        known = MEASURED_IN in self.rows
        return definitions_of(self.labels, self.rows[MEASURED_IN]) if known else {}

    @cached_property
    def counted(self) -> pd.DataFrame:
        """The rows of the scans that are not set aside."""
        return self.rows[~self.rows.scan.isin(self.aside)]

    def means(self, names: Sequence[str], units: pd.Series) -> pd.DataFrame:
        """The measures' means over each group of rows in ``units``, (units, measures × labels).

        A unit is a person or a visit, say. A row of no unit is left out.
        """
        means = self.rows.groupby([units, self.labels])[list(names)].mean().unstack()
        return means.reindex(columns=pd.MultiIndex.from_product([names, self.labels.unique()]))

    def per_person(self, names: Sequence[str]) -> pd.DataFrame:
        """Each person's mean over the scans not set aside, (people, measures × labels)."""
        return self.means(names, self.counted.participant_id)


def stack_scans(tables: Mapping[str, pd.DataFrame | None]) -> pd.DataFrame:
    """Stack the scans' tables, given by scan name, into one that begins with `SCAN` columns."""
    present = {name: table for name, table in tables.items() if table is not None}
    if not present:
        return pd.DataFrame(columns=SCAN)
    frame = pd.concat(present, names=["scan", None]).reset_index("scan").reset_index(drop=True)
    frame.insert(0, "participant_id", [ScanId.of(name).subject for name in frame.scan])
    return frame


def labels_of(rows: pd.DataFrame, kind: Kind = Kind.TRACT) -> pd.Series:
    """Each row's name and hemisphere, such as ``Fornix L`` or ``ForcepsMajor``."""
    sides = rows.hemisphere.fillna("").astype(str)
    return (rows[kind.value] + " " + sides).str.strip().rename("label")
