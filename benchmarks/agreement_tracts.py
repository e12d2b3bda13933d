"""Tract measures of the 64 mT test, with bias and motion, against those of the same head at 3 T.

Each scan goes through the whole app alone: its own mask, registration and streamlines.
An argument names an output folder that holds the 3 T run already.
"""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import data_folder, print_table
from benchmarks.group_runs import add_scan, run_app
from benchmarks.superres import columns
from benchmarks.ulf_test import (
    CACHE,
    SEEDS,
    SUBJECT,
    Score,
    atlas_alone,
    beyond_atlas,
    score_of,
    simulate,
    tissue_tensors,
)
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.registration.transform import TemplateTransform
from ulfdmri.algorithms.statistics.agreement import agreement
from ulfdmri.outputs.names import ATLAS_TRANSFORM, SERIES, TRACT_TABLE
from ulfdmri.pipeline.group.tables import read_measures

FOLDER = CACHE / "agreement"


def _scan(seed: int) -> Scan:
    return simulate(seed, bias=True, motion=True).scan


def voxelwise(names: list[str]) -> Iterator[dict[str, str]]:
    files = {
        "Raw, trilinear": ("bids", "", 1),
        "The app's acquired grid, cubic": ("ulf", "_desc-preproc", 3),
        "The app's fine grid": ("ulf", "_res-sr_desc-preproc", 3),
    }

    def file(folder: str, name: str) -> Path:
        return FOLDER / folder / SUBJECT / "dwi" / name

    fits = {
        label: [
            tissue_tensors(read_scan(file(folder, f"{name}{entities}_dwi.nii.gz")), order)
            for name in names
        ]
        for label, (folder, entities, order) in files.items()
    }
    nulls = [
        atlas_alone(
            read_scan(file("ulf", SERIES.of(name))),
            TemplateTransform.load(file("ulf", ATLAS_TRANSFORM.of(name))),
        )
        for name in names
    ]
    for label, own in ({"Null: the atlas alone": nulls} | fits).items():
        added = {"FA r beyond the atlas": f"{np.mean(list(map(beyond_atlas, own, nulls))):.2f}"}
        yield {"Series": label} | columns(Score.mean(map(score_of, own))) | added


def rows(own: list[Path], reference: Path) -> Iterator[dict[str, str]]:
    """The mean over the scans' tract tables, with the range."""
    truth, tables = read_measures(reference), list(map(read_measures, own))
    for measure in ("fa", "md", "v1_coherence"):
        for grid, ending in (("finest", ""), ("acquired", "_acquired")):
            true = truth[measure].to_numpy()[None]
            values = [table[measure + ending].to_numpy()[None] for table in tables]
            scores = [agreement(each, true) for each in values]
            raw, z, bias, pairs = (
                np.array([each[name] for each in scores])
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
    reference = Path(sys.argv[1]) if sys.argv[1:] else FOLDER / "3T"
    if not sys.argv[1:]:
        run_app(data_folder() / "scans", reference, "participant", "--participant-label", SUBJECT)
    run_app(FOLDER / "bids", FOLDER / "ulf", "participant")
    tables = [FOLDER / "ulf" / SUBJECT / "dwi" / TRACT_TABLE.of(name) for name in names]
    print_table(voxelwise(names))
    print_table(rows(tables, reference / SUBJECT / "dwi" / TRACT_TABLE.of(SUBJECT)))
