"""A fall of FA, planted in two tracts of one group, after degradation and the whole pipeline.

Each subject is another synthetic brain, scanned at 64 mT with bias and motion. In patients, a
share of the fibres within the two bundles becomes tissue without a direction.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import print_table
from benchmarks.group_runs import add_scan, run_app
from benchmarks.ulf_test import CACHE, LONG_TR_EFFECTS
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.io.tables import write_tsv
from ulfdmri.algorithms.simulate.brain import SyntheticBrain, synthetic_brain
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.simulate.scanner import acquire
from ulfdmri.pipeline.group.outputs import tract_labels

FOLDER = CACHE / "planted"
#: The fall is about 1.3 SDs between people. This many give 80% power at the p < 0.004 that two
#: tracts among 24 need.
PER_GROUP = 20
FIBRES_LOST = 0.25
#: The synthetic brain's bundles, and the app's tracts that follow them.
PLANTED = {"Cingulum_L": "Cingulum L", "Uncinate_R": "UncinateFasciculus R"}


def _diseased(brain: SyntheticBrain) -> SyntheticBrain:
    region = np.any([brain.bundles[name] for name in PLANTED], axis=0)
    lost = brain.fibres * np.float32(FIBRES_LOST) * region[..., None]
    return replace(brain, fibres=brain.fibres - lost, cells=brain.cells + lost.sum(axis=-1))


def _scan(seed: int, patient: bool) -> Scan:
    brain = synthetic_brain(7000 + seed)
    return acquire(
        _diseased(brain) if patient else brain, replace(LONG_TR_EFFECTS, motion=1.5), seed
    ).scan


def _planted() -> Iterator[dict[str, str]]:
    """The true fall within each bundle of one brain, at 2 mm and without noise."""
    brain = synthetic_brain(7000)
    scans = [each.scan(ulf_gradients()) for each in (brain, _diseased(brain))]
    for name, label in PLANTED.items():
        region = brain.bundles[name]
        before, after = (fit_tensor(scan, region).fa[region].mean() for scan in scans)
        yield {"Tract": label, "True change in FA": f"{after / before - 1:+.0%}"}


def _shown(q: float) -> str:
    return f"= {q:.3f}" if q >= 0.001 else "< 0.001"


def _rows() -> Iterator[dict[str, str]]:
    tests = pd.read_csv(FOLDER / "out" / "group" / "group_tests.tsv", sep="\t")
    tests = tests.assign(label=tract_labels(tests), change=tests.median_b / tests.median_a - 1)
    for grid, table in tests[tests.measure == "fa"].dropna(subset="q").groupby("grid", sort=False):
        planted = table.label.isin(PLANTED.values())
        others = table[~planted]
        found = ", ".join(others.label[others.q < 0.05]) or "none"
        yield {
            "Grid": str(grid),
            **{
                row.label: f"{row.change:+.0%}, q {_shown(row.q)}"
                for row in table[planted].itertuples()
            },
            "Other tracts with q < 0.05": f"{found} of {len(others)}",
            "Their least q": f"{others.q.min():.2f}",
        }


if __name__ == "__main__":
    people = [
        {"participant_id": f"sub-{seed:02}", "group": ("control", "patient")[seed % 2]}
        for seed in range(2 * PER_GROUP)
    ]
    for seed, person in enumerate(people):
        add_scan(FOLDER / "bids", person["participant_id"], partial(_scan, seed, seed % 2 == 1))
    write_tsv(FOLDER / "bids" / "participants.tsv", people)
    run_app(FOLDER / "bids", FOLDER / "out", "participant")
    run_app(FOLDER / "bids", FOLDER / "out", "group", "--group-column", "group")
    print_table(_planted())
    print_table(_rows())
