"""How often healthy values, and changes where nothing has changed, lie beyond the 95% limits."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import print_table
from testbed.norms import group_table, write_people

FLAGS = "--controls", "group=control", "--keep", "age", "sex", "--site-column", "site"


def _shares(root: Path, controls: int, seed: int) -> list[float]:
    people = write_people(root, controls, 30, seed, visits=2, errors=True)
    table = group_table(root, "deviations", *FLAGS)
    control = table.participant_id.isin(people.participant_id[:controls])
    usual = table[control].groupby("tract").value
    plain = (table.value - table.tract.map(usual.mean())) / table.tract.map(usual.std())
    beyond = [table.z[~control], table.z[control], plain[~control]]
    repeated = np.mean(pd.read_csv(root / "out/group/changes.tsv", sep="\t").p < 0.05)
    # Where only three people come again, too few repeat.
    for name in people.participant_id[:-3]:
        shutil.rmtree(root / "out" / name)
    alone = np.mean(group_table(root, "changes").p < 0.05)
    return [*(np.mean(z.abs() > 1.96) for z in beyond), repeated, alone]


def rows() -> Iterator[dict[str, object]]:
    for controls, studies in (20, 20), (100, 6):
        shares = []
        for seed in range(studies):
            with tempfile.TemporaryDirectory() as folder:
                shares.append(_shares(Path(folder), controls, 1000 * controls + seed))
        names = "New people", "The controls", "Null: plain z"
        names += "Changes, by repeats", "Changes, by standard errors"
        means, errors = np.mean(shares, axis=0), np.std(shares, axis=0, ddof=1) / np.sqrt(studies)
        cells = (f"{mean:.1%} ± {error:.1%}" for mean, error in zip(means, errors, strict=True))
        yield {"Controls": controls} | dict(zip(names, cells, strict=True))


if __name__ == "__main__":
    print_table(rows())
