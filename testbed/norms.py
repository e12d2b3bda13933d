"""Healthy people against reference ranges, and between visits at which nothing has changed."""

import contextlib
import io
from pathlib import Path

import numpy as np
import pandas as pd

from ulfdmri import run_app

TRACTS = [f"Tract{number}" for number in range(12)]
#: The SDs of FA between people, and between one person's visits.
BETWEEN, WITHIN = 0.02, 0.008


def true_fa(people: pd.DataFrame) -> pd.Series:
    """It peaks at 35 years, and differs by sex and by site."""
    curve = 0.48 - 4e-5 * (people.age - 35) ** 2
    return curve + 0.01 * (people.sex == "M") + 0.03 * (people.site == "B")


def write_people(root: Path, controls: int, others: int, seed=0, visits=1, errors=False):
    """``root/bids`` and ``root/out``. All are healthy, and the people's table is returned."""
    rng, count = np.random.default_rng(seed), controls + others
    people = pd.DataFrame(
        {
            "participant_id": [f"sub-{number:04}" for number in range(count)],
            "group": ["control"] * controls + ["patient"] * others,
            "age": rng.uniform(20, 80, count).round(3),
            "sex": np.resize(["F", "F", "M", "M"], count),
            "site": np.resize(["A", "B"], count),
        }
    )
    (root / "bids").mkdir(parents=True)
    people.to_csv(root / "bids/participants.tsv", sep="\t", index=False)
    for name, mean in zip(people.participant_id, true_fa(people), strict=True):
        own = mean + rng.normal(0, BETWEEN, len(TRACTS))
        for visit in range(1, visits + 1):
            fa = own + rng.normal(0, WITHIN, len(TRACTS))
            table = pd.DataFrame({"tract": TRACTS, "hemisphere": "L", "fa": fa})
            path = tract_table(root, name, visit)
            path.parent.mkdir(parents=True)
            (table.assign(fa_se=WITHIN) if errors else table).to_csv(path, sep="\t", index=False)
    return people


def tract_table(root: Path, name: str, visit: int = 1) -> Path:
    return root / f"out/{name}/ses-{visit}/dwi/{name}_ses-{visit}_desc-tracts_stats.tsv"


def group_table(root: Path, name: str, *flags) -> pd.DataFrame:
    with contextlib.redirect_stdout(io.StringIO()):
        assert run_app([root / "bids", root / "out", "group", *flags]) == 0
    return pd.read_csv(root / f"out/group/{name}.tsv", sep="\t")
