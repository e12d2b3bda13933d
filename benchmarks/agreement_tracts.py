"""Tract measures of the ULF test, with bias and motion, against those of the same head at 3 T.

Each scan goes through the whole app alone: its own mask, registration and streamlines.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import data_folder, print_table
from benchmarks.group_runs import add_scan, run_app
from benchmarks.ulf_test import CACHE, SEEDS, SUBJECT, simulate
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.evaluation.agreement import agreement
from ulfdmri.pipeline.group.outputs import TRACTS, read_tracts

FOLDER = CACHE / "agreement"


def _scan(seed: int) -> Scan:
    return simulate(seed, bias=True, motion=True).scan


def rows(own: list[Path], reference: Path) -> Iterator[dict[str, str]]:
    """The mean over the scans' tract tables, with the range."""
    truth, tables = read_tracts(reference), list(map(read_tracts, own))
    for measure in ("fa", "md", "v1_coherence"):
        for grid, ending in (("finest", ""), ("acquired", "_acquired")):
            true = truth[measure].to_numpy()[None]
            values = [table[measure + ending].to_numpy()[None] for table in tables]
            scores = [agreement(each, true) for each in values]
            raw, z, bias, pairs = (
                np.array([score[name] for score in scores])
                for name in ("icc", "icc_z", "bias_percent", "pairs")
            )
            yield {
                "Measure": measure,
                "Grid": grid,
                "Tracts": f"{pairs.min()} to {pairs.max()}",
                "z-scored ICC": f"{z.mean():.2f} ({z.min():.2f} to {z.max():.2f})",
                "Raw ICC": f"{raw.mean():.2f} ({raw.min():.2f} to {raw.max():.2f})",
                "Bias": f"{bias.mean():+.1f}%",
                "Mean absolute error": f"{np.nanmean(np.abs(np.array(values) / true - 1)):.1%}",
            }


if __name__ == "__main__":
    names = [f"{SUBJECT}_run-{seed}" for seed in SEEDS]
    for name, seed in zip(names, SEEDS, strict=True):
        add_scan(FOLDER / "bids", name, partial(_scan, seed))
    run_app(data_folder() / "scans", FOLDER / "3T", "participant", "--participant-label", SUBJECT)
    run_app(FOLDER / "bids", FOLDER / "ulf", "participant")
    tables = [FOLDER / "ulf" / SUBJECT / "dwi" / f"{name}{TRACTS}" for name in names]
    print_table(rows(tables, FOLDER / "3T" / SUBJECT / "dwi" / f"{SUBJECT}{TRACTS}"))
