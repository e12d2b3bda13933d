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

    ``rows`` has one for each scan and tract or region, with ``participant_id``, ``scan``, the
    name, ``hemisphere`` and the numbers. A parcel is a region named like ``Schaefer:Vis_1``.
    ``aside`` names the scans that are in ``rows`` but are kept out of people's means and repeats.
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
        """Each tract's or region's name and hemisphere, by its label.

        For example, ``Fornix L`` gives ``{"tract": "Fornix", "hemisphere": "L"}``.
        """
        named = self.rows.reindex(columns=self.keys).set_index(self.labels)
        return named.drop_duplicates().to_dict("index")

    @cached_property
    def names(self) -> list[str]:
        """The names of the measure columns that hold a value, on the finest or acquired grid."""
        rows = self.rows
        return [name for name in MEASURE_COLUMNS if name in rows and rows[name].notna().any()]

    @cached_property
    def grids(self) -> dict[str, str]:
        """The suffix of the measure columns of each grid, keyed by ``finest`` or ``acquired``.

        With super-resolution they are empty and ``_acquired``. Without it there is one grid, whose
        suffix is empty.
        """
        both = [name for name in self.names if name + ACQUIRED in self.names]
        if all(self.rows[name].equals(self.rows[name + ACQUIRED]) for name in both):
            return {"acquired" if both else "finest": ""}
        return {"finest": "", "acquired": ACQUIRED}

    @property
    def distinct(self) -> list[str]:
        """The measure columns that hold a value, less ``_acquired`` ones that are copies."""
        return [name for name in self.names if len(self.grids) > 1 or not name.endswith(ACQUIRED)]

    @property
    def definitions(self) -> Definitions:
        """The distinct ways in which each tract or region was measured, by its label.

        They are the values of ``measured_in``, such as the name of a population map.
        """
        known = MEASURED_IN in self.rows
        return definitions_of(self.labels, self.rows[MEASURED_IN]) if known else {}

    @cached_property
    def counted(self) -> pd.DataFrame:
        """The table's rows that count toward people's means and repeats.

        It omits the scans that were set aside for another field strength or calibration.
        """
        return self.rows[~self.rows.scan.isin(self.aside)]

    def means(self, names: Sequence[str], units: pd.Series) -> pd.DataFrame:
        """Average the measures in ``names`` over each person's or visit's scans.

        ``units`` gives the person or visit of each row of the table, and a row without one is left
        out. The result has a row for each unit, and a column for each measure and tract or region.
        """
        means = self.rows.groupby([units, self.labels])[list(names)].mean().unstack()
        return means.reindex(columns=pd.MultiIndex.from_product([names, self.labels.unique()]))

    def per_person(self, names: Sequence[str]) -> pd.DataFrame:
        """Each person's mean of the measures in ``names``, over their scans that count.

        There is a row for each person, and a column for each measure and tract or region.
        """
        return self.means(names, self.counted.participant_id)


def stack_scans(tables: Mapping[str, pd.DataFrame | None]) -> pd.DataFrame:
    """Stack the scans' tables, given by scan name, into one long table.

    It begins with the columns ``participant_id`` and ``scan``. A table that is None is skipped.
    """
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
