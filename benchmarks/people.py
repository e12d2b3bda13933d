"""The people test: do tract values follow the person? Name tables to print only those.

accuracy: against the truth, on each scanner. definitions: other ways to measure the same scans.
coverage: of the 95% intervals, over repeated scans. app: some of the scans through the app itself.
"""

import sys
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import people_scans as scans
from benchmarks.common import print_table
from benchmarks.group_runs import add_scan, run_app
from benchmarks.people_scans import (
    HIGH_FIELD,
    SELF_CALIBRATED,
    UNSHADED,
    cached,
    person,
    visit_name,
)
from testbed.people import correlation_and_slope, deviations, interval_coverage
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.simulate.heads import brain_centre
from ulfdmri.outputs.names import TRACT_TABLE
from ulfdmri.pipeline.group.tables import read_measures

Rows = Iterator[dict[str, object]]
Scanner = float | str

PEOPLE, SCANNED_TWICE = range(20), range(10)
SCANNERS = (12, 8, 20, HIGH_FIELD, SELF_CALIBRATED, UNSHADED)
MEASURES = ("fa", "md")
#: The difference between groups that a study is to find, with this power.
EFFECT, POWER = 0.05, 0.8


def table_of(seed: int, scanner: Scanner, visit: int = 0) -> pd.DataFrame:
    """A visit's tract table, with the truth, and with its finest maps read in the true tracts."""
    name = visit_name(seed, scanner, visit)

    def make() -> pd.DataFrame:
        found, own = scans.visit_of(seed, scanner, visit), person(seed, scanner != HIGH_FIELD)
        (tensor, grid), head = scans.finest_tensor(name, found), own.head
        table = scans.in_maps(found, tensor, grid)
        points = head.grid.points()[head.mask] + scans.position(seed, visit) - brain_centre(head)
        fitted = own.in_tracts(sample(tensor.s0 > 0, grid, points))
        for measure in MEASURES:
            table[f"{measure}_true"] = own.in_tracts(getattr(head.tensor, measure)[head.mask])
            read = own.in_tracts(sample(getattr(tensor, measure), grid, points))
            table[f"{measure}_in_true_tracts"] = read / fitted
        return table

    return cached(f"table_{name}", make)


def streamline_table(seed: int, visit: int = 0) -> pd.DataFrame:
    name = visit_name(seed, SCANNERS[0], visit)

    def make() -> pd.DataFrame:
        found = scans.visit_of(seed, SCANNERS[0], visit)
        return scans.in_streamlines(found, *scans.finest_tensor(name, found))

    return cached(f"streamlines_{name}", make)


def column(name: str, scanner: Scanner, people: range = PEOPLE) -> np.ndarray:
    """(people, tracts)."""
    return np.array([table_of(seed, scanner)[name] for seed in people])


def _scores(found: dict[str, np.ndarray], scanner: Scanner) -> dict[str, object]:
    cells = {}
    for measure, values in found.items():
        true = column(f"{measure}_true", scanner, range(len(values)))
        r, slope = correlation_and_slope(values, true)
        cells |= {f"{measure.upper()} r": f"{r:.2f}", f"{measure.upper()} slope": f"{slope:.2f}"}
    return cells


def _people_needed(measure: str, scanner: Scanner, alpha: float) -> int:
    """In each group, for a t-test on the median tract. The slope scales `EFFECT`."""
    found, true = column(measure, scanner), column(f"{measure}_true", scanner)
    spread = np.median(np.nanstd(deviations(found), axis=0, ddof=1))
    size = correlation_and_slope(found, true)[1] * np.log1p(EFFECT) / spread
    people = np.arange(2, 2000)
    freedom = 2 * people - 2
    power = stats.nct.sf(stats.t.isf(alpha / 2, freedom), freedom, size * np.sqrt(people / 2))
    return int(people[np.argmax(power >= POWER)])


def _label(scanner: Scanner) -> str:
    return str(scanner) if scanner == HIGH_FIELD else f"64 mT, SNR {scanner}"


def accuracy(scanners: Sequence[Scanner] = SCANNERS) -> Rows:
    for scanner in scanners:
        ideal = _scores({m: column(f"{m}_in_true_tracts", scanner) for m in MEASURES}, scanner)
        needed = {
            f"People for {m.upper()}": "{} ({})".format(
                *(_people_needed(m, scanner, alpha) for alpha in (0.05, 0.05 / 24))
            )
            for m in MEASURES
        }
        ours = _scores({m: column(m, scanner) for m in MEASURES}, scanner)
        cells = {name: f"{value} ({ideal[name]})" for name, value in ours.items()}
        yield {"Scanner": _label(scanner), **cells, **needed}


def definitions() -> Rows:
    scanner = SCANNERS[0]
    for label, ending in ("`fa` and `md`", ""), ("The acquired grid's", "_acquired"):
        yield {"Estimate": label} | _scores(
            {m: column(m + ending, scanner) for m in MEASURES}, scanner
        )
    own = {m: np.array([streamline_table(seed)[m] for seed in SCANNED_TWICE]) for m in MEASURES}
    mapped = {m: column(m, scanner, SCANNED_TWICE) for m in MEASURES}
    yield {"Estimate": "First ten people: `fa` and `md`"} | _scores(mapped, scanner)
    yield {"Estimate": "First ten people: own streamlines"} | _scores(own, scanner)
    # Each person is given every other's scan in turn.
    null = {}
    for measure in MEASURES:
        found, true = column(measure, scanner), column(f"{measure}_true", scanner)
        r = [correlation_and_slope(np.roll(found, n, axis=0), true)[0] for n in PEOPLE[1:]]
        null[f"{measure.upper()} r"] = f"{np.mean(r):.2f} ({min(r):.2f} to {max(r):.2f})"
        null[f"{measure.upper()} slope"] = ""
    yield {"Estimate": "Null: another person's scan"} | null
    spreads = [
        deviations(column(f"{m}_true", scanner)).std(axis=0, ddof=1).mean() for m in MEASURES
    ]
    print("True SDs between people: FA {:.1%}, MD {:.1%}".format(*spreads), file=sys.stderr)


def coverage() -> Rows:
    cases = {
        _label(each): (partial(table_of, scanner=each), SCANNED_TWICE) for each in SCANNERS[:3]
    }
    cases["SNR 12, own streamlines"] = streamline_table, SCANNED_TWICE[:4]
    for label, (table, people) in cases.items():
        visits = [[table(seed, visit=visit) for visit in (0, 1)] for seed in people]
        changes = [np.stack(first.fa_profile - second.fa_profile) for first, second in visits]
        spread = f"{np.sqrt(np.nanmean(np.square(changes)) / 2):.3f}"
        yield {"Scans": label, **interval_coverage(visits), "SD of a profile's node": spread}


def app(people: range = range(2)) -> Rows:
    """The largest difference between the app's table and that of the steps in this process."""
    bids, out, scanner = scans.FOLDER / "bids", scans.FOLDER / "out", SCANNERS[0]
    for seed in people:
        add_scan(bids, f"sub-{seed}", partial(scans.scan_of, person(seed).head, seed, scanner))
    run_app(bids, out, "participant")
    for seed in people:
        table = read_measures(out / f"sub-{seed}" / "dwi" / TRACT_TABLE.of(f"sub-{seed}"))
        names = ["fa", "md", "fa_se", "md_se"]
        differences = (table[names] / table_of(seed, scanner)[names] - 1).abs().max()
        yield {"Person": seed} | {name: f"{share:.2%}" for name, share in differences.items()}


TABLES = {table.__name__: table for table in (accuracy, definitions, coverage, app)}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        print_table(TABLES[name]())
