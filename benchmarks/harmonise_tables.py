"""ComBat and the ICC against independent tools, and ComBat on a cohort with a known truth."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.common import print_table
from testbed.cohort import Cohort, simulate_cohort
from testbed.table_peers import neurocombat, pingouin_icc
from ulfdmri.algorithms.harmonise.design import Design
from ulfdmri.algorithms.harmonise.table_model import TableModel
from ulfdmri.algorithms.statistics.agreement import agreement
from ulfdmri.algorithms.statistics.design_matrices import indicators

COHORTS = 50


def harmonised(cohort: Cohort, keep: list[str]) -> np.ndarray:
    participants, values = (
        cohort.participants[["site", *keep]],
        pd.DataFrame(cohort.observed).rename(columns=str),
    )
    rows = values, np.full(len(values), "", object), participants
    return TableModel.fit(*rows, Design.of(participants, "site")).apply(*rows).to_numpy()


def site_offsets(cohort: Cohort, values: np.ndarray) -> np.ndarray:
    """Each site's centred offset (sites, tracts), fitted jointly with age."""
    design = np.column_stack(
        [indicators(cohort.participants.site.to_numpy()), cohort.participants.age - 50]
    )
    fit = np.linalg.lstsq(design, values)[0]
    return fit[:-1] - fit[:-1].mean(axis=0)


def _peers() -> Iterator[dict[str, str]]:
    cohorts = [simulate_cohort([10 + seed, 25, 40], seed) for seed in range(10)]
    combat = [np.abs(harmonised(c, ["age", "group"]) - neurocombat(c)).max() for c in cohorts]
    pairs = [(c.observed[:, 0], c.true[:, 0]) for c in cohorts]
    icc = [abs(agreement(a[None], b[None])["icc"] - pingouin_icc(a, b)) for a, b in pairs]
    yield {"Ours": "ICC", "Against": "pingouin", "Largest difference": f"{max(icc):.0e}"}
    yield {"Ours": "ComBat", "Against": "neuroCombat", "Largest difference": f"{max(combat):.0e}"}


def _scores(cohort: Cohort, keep: list[str]) -> list[float]:
    values = harmonised(cohort, keep)
    before, after = (site_offsets(cohort, v) for v in (cohort.observed, values))
    # A sample's own chance differences between sites go too, which only the truth can show.
    error, planted = (
        site_offsets(cohort, values - cohort.true),
        cohort.offsets - cohort.offsets.mean(0),
    )
    # Whoever trusts the harmonisation fits age alone.
    slopes = np.polyfit(cohort.participants.age, values, 1)[0]
    return [
        1 - np.linalg.norm(after) / np.linalg.norm(before),
        1 - np.linalg.norm(error) / np.linalg.norm(planted),
        slopes.mean() / cohort.slopes.mean() - 1,
    ]


def _recovery() -> Iterator[dict[str, str]]:
    for size, keep in ((20, ["age"]), (50, ["age"]), (150, ["age"]), (50, [])):
        scores = np.array(
            [_scores(simulate_cohort([size] * 3, seed), keep) for seed in range(COHORTS)]
        )
        fitted, true, age = scores.mean(axis=0)
        yield {
            "Subjects per site": str(size),
            "Kept": ", ".join(keep) or "nothing",
            "Site effect removed, as fitted": f"{fitted:.1%}",
            "Against the truth": f"{true:.1%}",
            "Age slope against the truth (SD)": f"{age:+.1%} ({scores[:, 2].std():.0%})",
        }


if __name__ == "__main__":
    print_table(_peers())
    print_table(_recovery())
