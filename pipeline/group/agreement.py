"""How well the tract measures agree with those of the reference scans."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ...algorithms.errors import InputError, listed, warn
from ...algorithms.statistics.agreement import agreement
from ...algorithms.tracts.measures import ACQUIRED, MAIN_MEASURES
from ...outputs.names import (
    REFERENCE_REGION_TABLE,
    REFERENCE_TRACT_TABLE,
    REGION_TABLE,
    TRACT_TABLE,
)
from ..bids.reference import check_reference_folder, matching_file
from .definitions import warn_of_reference
from .outputs import (
    SCAN,
    TRACT,
    per_person,
    read_regions,
    read_tracts,
    stack_scans,
    tract_definitions,
    tract_names,
)
from .study import Study


@dataclass(frozen=True, eq=False)
class PairedMeasure:
    """Each person's mean of a measure (people, tracts), over the scans that have a reference."""

    grid: str
    measure: str
    values: pd.DataFrame
    reference: pd.DataFrame


def reference_tracts(study: Study, root: Path | None, output: Path) -> pd.DataFrame:
    """Each scan's reference's tract table: from ``root``, or else the copy beside its own."""
    if root:
        check_reference_folder(root, output)
    paths = {
        scan.name: matching_file(root, scan.name, TRACT_TABLE(), scan.source)
        if root
        else scan.file(REFERENCE_TRACT_TABLE)
        for scan in study.scans
        if scan.tracts is not None
    }
    tables = {name: read_tracts(path) for name, path in paths.items() if path and path.exists()}
    if root and paths and not tables:
        cause = "it holds no tract table of any of these subjects"
        raise InputError(
            root, cause, "Process the reference scans to the end, under the same labels"
        )
    if tables and (lacking := [name for name in paths if name not in tables]):
        warn(f"No reference tract table, so left out of the agreement: {listed(lacking)}.")
    reference = stack_scans({**tables})
    warn_of_reference(tract_definitions(study.tracts), tract_definitions(reference))
    return reference


def reference_regions(study: Study, root: Path | None) -> pd.DataFrame:
    """Each scan's reference's region table, where there is one."""
    paths = {
        scan.name: matching_file(root, scan.name, REGION_TABLE(), scan.source)
        if root
        else scan.file(REFERENCE_REGION_TABLE)
        for scan in study.scans
        if scan.regions is not None
    }
    return stack_scans(
        {name: read_regions(path) for name, path in paths.items() if path and path.exists()}
    )


def pair_up(study: Study, reference: pd.DataFrame) -> list[PairedMeasure]:
    """Each main measure on each grid, paired with that of the `reference_tracts`.

    Both of a scan's grids are held against what the reference measured: its acquired grid.

    A super-resolved reference would share the network's errors, and so flatter it.
    """
    measures = [name for name in (*MAIN_MEASURES, "adc") if name in reference]
    if not measures:
        return []
    reference = reference.assign(
        **{name: reference.get(name + ACQUIRED, reference[name]) for name in measures}
    )
    keys = {"hemisphere": object}
    theirs = reference.set_index([*SCAN, *TRACT])[measures].add_suffix("_reference").reset_index()
    both = study.tracts.astype(keys).merge(theirs.astype(keys), on=[*SCAN, *TRACT])
    pairs = []
    for grid, suffix in study.grids.items():
        for measure in (name for name in measures if name + suffix in study.measures):
            columns = [measure + suffix, f"{measure}_reference"]
            if len(whole := both.dropna(subset=columns)):
                means = per_person(whole, columns)
                pairs.append(PairedMeasure(grid, measure, means[columns[0]], means[columns[1]]))
    if not pairs:
        warn("No tract was found in both a scan and its reference, so there is no agreement.")
    return pairs


def agreement_table(study: Study, pairs: list[PairedMeasure], seed: int) -> pd.DataFrame:
    """For each grid and measure, a row over ``all`` tracts, and one for each across people."""

    def rows(pair: PairedMeasure) -> Iterator[dict[str, Any]]:
        choices = [({"tract": "all", "hemisphere": None}, list(pair.values))]
        for name, labels in choices + [(names[label], [label]) for label in pair.values]:
            metrics = agreement(
                pair.values[labels].to_numpy(), pair.reference[labels].to_numpy(), seed
            )
            if "icc" in metrics:
                yield {"grid": pair.grid, "measure": pair.measure, **name, **metrics}

    names = tract_names(study.tracts)
    return pd.DataFrame(row for pair in pairs for row in rows(pair))
