"""``--model`` on simulated longitudinal studies: against R, with no effect, with one, and in time.

``python -m benchmarks.group_models [peer] [null] [rate] [travellers] [speed]``. The peer needs
``Rscript`` with nlme.
"""

import io
import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import peak_gigabytes, print_table, timed
from testbed.visits import (
    Visits,
    simulate_travellers,
    simulate_visits,
    travellers_change,
    write_visits,
)
from ulfdmri.algorithms.harmonise.design import Design
from ulfdmri.algorithms.harmonise.table_model import TableModel
from ulfdmri.algorithms.statistics.formulas import Formula
from ulfdmri.algorithms.statistics.mixed import People, fit_linear
from ulfdmri.algorithms.statistics.model_matrix import model_matrix
from ulfdmri.algorithms.statistics.permutation import node_tests
from ulfdmri.pipeline.cli.app import main

FORMULA, STUDIES, RATE = "group * years + age + sex", 400, -0.003
TERMS = ["group[T.patient]", "group[T.patient]:years"]
_NLME = (
    "d <- read.csv(file('stdin'), stringsAsFactors = TRUE); "
    f"m <- nlme::lme(fa ~ {FORMULA} + site, d, ~ 1 | participant_id); "
    "write.csv(nlme::intervals(m, which = 'fixed')$fixed)"
)


def peer() -> Iterator[dict[str, str]]:
    study, shifts, widths = simulate_visits(travel=0.1, rate=RATE), [], []
    with tempfile.TemporaryDirectory() as folder:
        write_visits(root := Path(folder), study, profiles=False)
        assert (
            main(
                [root / "bids", root / "out", "group", "--model", FORMULA, "--site-column", "site"]
            )
            == 0
        )
        table = pd.read_csv(root / "out/group/model_tests.tsv", sep="\t").fillna("")
    for fa, (_, ours) in zip(
        study.fa.T, table.groupby(["tract", "hemisphere"], sort=False), strict=True
    ):
        rows = study.table.assign(fa=fa).to_csv(index=False)
        text = subprocess.check_output(["Rscript", "-e", _NLME], input=rows, text=True)
        theirs = pd.read_csv(io.StringIO(text), index_col=0).loc[
            ours.term.str.replace(r"\[T\.|\]", "", regex=True)
        ]
        width = (theirs.upper - theirs.lower).to_numpy()
        shifts += list(np.abs(ours.estimate.to_numpy() - theirs["est."]) / width)
        widths += list(np.abs((ours.ci_high - ours.ci_low) / width - 1))
    yield {
        "Coefficients against nlme": str(len(shifts)),
        "Largest difference, of the interval's width": f"{max(shifts):.0e}",
        "Largest difference in that width": f"{max(widths):.1%}",
    }


def _harmonised(study: Visits, interaction: bool = True) -> np.ndarray:
    """As the group level does it for this formula."""
    rows = study.table.set_index("participant_id")[["site", "group", "years", "age", "sex"]]
    design = replace(Design.of(rows, "site"), interactions=[["group", "years"]] * interaction)
    given = pd.DataFrame(study.fa).rename(columns=str), np.full(len(rows), "", object), rows
    with warnings.catch_warnings(action="ignore"):
        return TableModel.fit(*given, design).apply(*given).to_numpy()


def _fits(study: Visits, values: np.ndarray, formula: str) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and p-values (tracts, `TERMS`)."""
    design, people = (
        model_matrix(Formula.parse(formula), study.table),
        People.of(study.table.participant_id.to_numpy(str)),
    )
    fits, columns = (
        [fit_linear(design.to_numpy(), fa, people) for fa in values.T],
        design.columns.get_indexer(TERMS),
    )
    return np.array([fit.estimates[columns] for fit in fits]), np.array(
        [fit.p[columns] for fit in fits]
    )


def _along(study: Visits, seed: int) -> np.ndarray:
    design = model_matrix(Formula.parse(f"{FORMULA} + site"), study.table)
    given = (
        People.of(study.table.participant_id.to_numpy(str)),
        pd.factorize(study.table.site)[0],
        design.columns.get_indexer(TERMS),
    )
    rng = np.random.default_rng(seed)
    return np.array(
        [
            node_tests(design.to_numpy(), study.profiles[:, tract], *given, 399, rng).p.min(axis=1)
            for tract in range(2)
        ]
    )


def null() -> Iterator[dict[str, str]]:
    p: dict[str, list[np.ndarray]] = {}
    for seed in range(STUDIES):
        study = simulate_visits(seed=seed, travel=0.1 * (seed % 2))
        harmonised = _harmonised(study)
        analyses = {
            "Raw, with the site as a term": _fits(study, study.fa, f"{FORMULA} + site")[1],
            "Harmonised, with the site as a term": _fits(study, harmonised, f"{FORMULA} + site")[
                1
            ],
            "Anywhere along a tract": _along(study, seed),
            "Harmonised, without the site (not offered)": _fits(study, harmonised, FORMULA)[1],
            "Raw, without age and site": _fits(study, study.fa, "group * years")[1],
        }
        for name, values in analyses.items():
            p.setdefault(name, []).append(values)
    for name, values in p.items():
        rates = np.mean(np.less_equal(values, 0.05), axis=(0, 1))
        yield {"Analysis": name, "Group": f"{rates[0]:.1%}", "Group by time": f"{rates[1]:.1%}"}


def rate() -> Iterator[dict[str, str]]:
    studies = [simulate_visits((40, 30, 20), seed, rate=RATE, travel=0.1) for seed in range(100)]
    for name, values in (("Raw", lambda study: study.fa), ("Harmonised", _harmonised)):
        found = (
            np.array(
                [_fits(study, values(study), f"{FORMULA} + site")[0][:, 1] for study in studies]
            )
            / RATE
        )
        yield {
            "Values": name,
            "Estimate, of the planted rate": f"{found.mean():.1%}",
            "Its SD": f"{found.std():.0%}",
        }


def travellers() -> Iterator[dict[str, str]]:
    """The null takes each visit for another person, as plain ComBat does."""

    def ratio(table: pd.DataFrame, values: np.ndarray, rows: pd.DataFrame) -> float:
        given = pd.DataFrame(values).rename(columns=str), np.full(len(rows), "", object), rows
        harmonised = TableModel.fit(*given, Design.of(rows, "site")).apply(*given).to_numpy()
        return travellers_change(table, harmonised)[0] / travellers_change(table, values)[0] - 1

    for sd_ratio, count in product((1, 1.3, 2), (5, 30)):
        studies = [simulate_travellers(sd_ratio, seed, travellers=count) for seed in range(50)]
        ours = np.array([ratio(table, values, table) for table, values in studies])
        plain = [ratio(table, values, table.reset_index(drop=True)) for table, values in studies]
        yield {
            "Ratio of the cohorts' SDs": f"{sd_ratio:g}",
            "Travellers": str(count),
            "Change in the SD of their change": f"{ours.mean():+.1%}",
            "In the worst study": f"{ours[np.abs(ours).argmax()]:+.1%}",
            "With plain ComBat": f"{np.mean(plain):+.0%}",
        }


def speed() -> Iterator[dict[str, str]]:
    """All twelve measures of 24 tracts."""
    names = ["volume_mm3", "md", "ad", "rd", "v1_coherence"]
    columns = dict.fromkeys([*names, *(f"{name}_acquired" for name in ["fa", *names])], 0.9)
    with tempfile.TemporaryDirectory() as folder:
        study = simulate_visits((500, 300, 200), tracts=24, missed=0, nodes=2)
        write_visits(root := Path(folder), study, False, columns)
        flags = [
            "--model",
            FORMULA,
            "--site-column",
            "site",
            "--harmonise",
            "combat",
            "--permutations",
            "0",
        ]
        command = [sys.executable, "-m", "ulfdmri", root / "bids", root / "out", "group", *flags]
        _, seconds = timed(subprocess.run, command, check=True, stdout=sys.stderr)
        yield {
            "Scans": str(len(study.table)),
            "Wall time": f"{seconds:.0f} s",
            "Peak memory": f"{peak_gigabytes(resource.RUSAGE_CHILDREN):.2f} GB",
            "group.html": f"{(root / 'out/group.html').stat().st_size / 1e6:.1f} MB",
        }


TABLES = {"peer": peer, "null": null, "rate": rate, "travellers": travellers, "speed": speed}

if __name__ == "__main__":
    for table in sys.argv[1:] or TABLES:
        print_table(list(TABLES[table]()))
