"""Gathering the scans' connectomes, one matrix at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...algorithms.errors import listed, warn
from ...algorithms.io.tables import write_matrix, write_tsv
from ...outputs import names
from ..bids.sidecars import entities_of
from .measures import SCAN
from .outputs import ScanOutputs
from .study import Study
from .tables import read_matrix


def gather_connectomes(study: Study, folder: Path) -> dict[str, np.ndarray]:
    """Write the mean connectome and the table of edges for each parcellation and measure.

    Returns the mean streamline counts (regions, regions), by the parcellation's label.
    """
    kinds = defaultdict(list)
    counts = {}
    for scan in study.scans:
        for path in sorted(scan.folder.glob(names.MATRIX.of(scan.name, seg="*", meas="*"))):
            entities = entities_of(path)
            kinds[entities["seg"], entities["meas"]].append((scan, path))
    for (label, measure), members in kinds.items():
        folder.mkdir(exist_ok=True)
        regions = list(read_matrix(members[0][1]))
        mean = _write_edges(folder / names.EDGES(seg=label, meas=measure), regions, members)
        write_matrix(folder / names.MATRIX(seg=label, meas=measure, desc="mean"), regions, mean)
        if measure == "count":
            counts[label] = mean
    return counts


def _write_edges(
    path: Path, regions: list[str], members: Sequence[tuple[ScanOutputs, Path]]
) -> np.ndarray:
    """Write a table of connectome edges, and return the mean matrix (regions, regions).

    ``members`` are the scans with their matrix files. Each gives a row, which holds its upper
    triangle. A matrix with other ``regions`` is left out with a warning.
    """
    upper = np.triu_indices(len(regions))
    edges = [f"{regions[row]}--{regions[column]}" for row, column in zip(*upper, strict=True)]
    totals, present = np.zeros((2, len(regions), len(regions)))
    others = []

    def rows() -> Iterator[dict[str, Any]]:
        for scan, file in members:
            if list(matrix := read_matrix(file)) != regions:
                others.append(scan.name)
                continue
            values = matrix.to_numpy()
            totals[:], present[:] = totals + np.nan_to_num(values), present + np.isfinite(values)
            yield {"participant_id": scan.id.subject, "scan": scan.name} | dict(
                zip(edges, values[upper].tolist(), strict=True)
            )

    write_tsv(path, rows(), [*SCAN, *edges])
    if others:
        warn(
            f"Their parcellation has other regions than that of {members[0][0].name}, so these "
            f"connectomes are left out: {listed(others)}."
        )
    return totals / np.where(present > 0, present, np.nan)
