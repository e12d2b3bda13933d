"""How well the measures agree with those of the reference scans."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ...algorithms.errors import InputError, listed, warn
from ...algorithms.statistics.agreement import agreement
from ...algorithms.tracts.measures import ACQUIRED, MAIN_MEASURES
from ...outputs import names
from ..bids.reference import check_reference_folder, matching_file
from .definitions import warn_of_reference
from .measures import SCAN, Kind, Measures, stack_scans
from .study import Study
from .tables import read_measures

#: The name of a reference's table in its own folder, and of its copy beside the scan's.
_TABLES = {
    Kind.TRACT: (names.TRACT_TABLE, names.REFERENCE_TRACT_TABLE),
    Kind.REGION: (names.REGION_TABLE, names.REFERENCE_REGION_TABLE),
}


@dataclass(frozen=True, eq=False)
class PairedMeasure:
    """One measure, such as FA, in a study's scans and in their reference scans.

    ``values`` and ``reference`` are (people, tracts or regions), and hold each person's mean over
    the scans that have a reference. ``grid`` is the scans' grid: ``finest`` or ``acquired``.
    """

    grid: str
    measure: str
    values: pd.DataFrame
    reference: pd.DataFrame


def reference_measures(study: Study, kind: Kind) -> Measures:
    """Read the tract or region tables of the reference scans that a study is compared with.

    They come from the ``--reference`` folder, or else from the copy beside each scan's own table.
    """
    original, copy = _TABLES[kind]
    if root := study.settings.reference:
        check_reference_folder(root, study.settings.output_dir.resolve())
    paths = {
        scan.name: matching_file(root, scan.name, original(), scan.record.source)
        if root
        else scan.file(copy)
        for scan in study.scans
        if kind in scan.tables
    }
    tables = {
        name: read_measures(path, kind) for name, path in paths.items() if path and path.exists()
    }
    if kind is Kind.TRACT and root and paths and not tables:
        cause = "it holds no tract table of any of these subjects"
        remedy = "Process the reference scans to the end, under the same labels"
        raise InputError(root, cause, remedy)
    if kind is Kind.TRACT and tables and (lacking := sorted(paths.keys() - tables.keys())):
        warn(f"No reference tract table, so left out of the agreement: {listed(lacking)}.")
    reference = Measures(kind, stack_scans(tables))
    warn_of_reference(study.measures[kind].definitions, reference.definitions)
    return reference


def pair_up(own: Measures, reference: Measures) -> list[PairedMeasure]:
    """Pair the study's ``own`` measures with the reference scans', for each main measure and grid.

    The reference's values are always those of its acquired grid, since a super-resolved reference
    would share the network's errors.
    """
    table = reference.rows
    keys = [*SCAN, *own.keys]
    measures = [name for name in (*MAIN_MEASURES, "adc") if name in table]
    if not measures:
        return []
    theirs = table[keys].assign(
        **{f"{name}_reference": table.get(name + ACQUIRED, table[name]) for name in measures}
    )
    both = own.counted.merge(theirs, on=keys)
    pairs = []
    for grid, suffix in own.grids.items():
        for measure in (name for name in measures if name + suffix in own.names):
            columns = [measure + suffix, f"{measure}_reference"]
            if len(whole := both.dropna(subset=columns)):
                means = replace(own, rows=whole).per_person(columns)
                pairs.append(PairedMeasure(grid, measure, means[columns[0]], means[columns[1]]))
    if not pairs:
        warn(
            f"No {own.kind} was found in both a scan and its reference, so there is no agreement."
        )
    return pairs


def agreement_table(own: Measures, pairs: list[PairedMeasure], seed: int) -> pd.DataFrame:
    """A table of agreement with the reference scans, such as the ICC, for each measure and grid.

    There is a row over ``all`` tracts or regions, and one for each of them across people. ``own``
    supplies their names.
    """

    def rows(pair: PairedMeasure) -> Iterator[dict[str, Any]]:
        choices = [(dict(zip(own.keys, ("all", None), strict=True)), list(pair.values))]
        for name, labels in choices + [(own.identities[each], [each]) for each in pair.values]:
            metrics = agreement(
                pair.values[labels].to_numpy(), pair.reference[labels].to_numpy(), seed
            )
            if "icc" in metrics:
                yield {"grid": pair.grid, "measure": pair.measure, **name, **metrics}

    return pd.DataFrame(row for pair in pairs for row in rows(pair))
