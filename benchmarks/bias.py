"""Bias correction on the 64 mT test: accuracy, harder protocols, and whether disease survives.

Every scan gets its own mask and registration, as in the app. Name tables to run only those.
"""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np

from benchmarks import ulf_test
from benchmarks.bias_paper import paper_gain
from benchmarks.common import print_table, real_scan
from benchmarks.ulf_test import SEEDS, Score
from ulfdmri.algorithms.bias.beta_dsw import beta_dsw
from ulfdmri.algorithms.bias.n4 import n4
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.errors import ScanWarning
from ulfdmri.algorithms.preprocess.flattening import flattening_bias_field
from ulfdmri.algorithms.preprocess.mask import brain_mask
from ulfdmri.algorithms.registration.registration import register_template
from ulfdmri.algorithms.registration.transform import TemplateTransform
from ulfdmri.algorithms.simulate.effects import TYPICAL
from ulfdmri.algorithms.simulate.fields import smooth_fields, standardised
from ulfdmri.algorithms.simulate.scanner import Simulation

NONE, FLATTENING, PAPER, OURS, TRUE = (
    "None",
    "Flattening",
    "Paper's objective",
    "Beta-DSW",
    "Ideal",
)
#: A disease of this benchmark's own, which an atlas could paint over.
ONE_SIDED = "one-sided loss"
DISEASES = {
    "lesion": "Lesion's MD",
    "md": "MD +20%",
    "hemisphere": "MD +20% on one side",
    "fa": "WM FA −10%",
    ONE_SIDED: "Anisotropy −70% on one side",
}


@dataclass(frozen=True)
class Case:
    """Arguments of `ulf_test.simulate`."""

    bias: bool = True
    disease: str | None = None
    directions: int = 9
    snr: float = TYPICAL.snr
    field_width: float = TYPICAL.field_width
    b_error: float = 0.0
    subject: str = ulf_test.SUBJECT

    @property
    def seeds(self) -> tuple[int, ...]:
        """Three for the test itself, and one for each variation on it."""
        return SEEDS if replace(self, bias=True, disease=None) == Case() else SEEDS[:1]


PROTOCOLS = {
    "SNR 8": Case(snr=8),
    "6 directions": Case(directions=6),
    "15 directions": Case(directions=15),
}
OTHERS = {
    "Fields half as wide": Case(field_width=Case().field_width / 2),
    "b-value error of 10% too": Case(b_error=0.1),
    "sub-trio": Case(subject="sub-trio"),
}


@lru_cache(len(SEEDS))
def _simulation(case: Case, seed: int) -> Simulation:
    if case.disease != ONE_SIDED:
        return ulf_test.simulate(seed, **vars(case))
    head = ulf_test.truth().altered(ulf_test.affected("hemisphere"), anisotropy=0.3)
    return ulf_test.simulate(seed, bias=case.bias, brain=head)


@cache
def _prepared(case: Case, seed: int) -> tuple[np.ndarray, TemplateTransform]:
    scan = _simulation(case, seed).scan
    mask = brain_mask(scan)
    return mask, register_template(scan, mask)


@cache
def _corrected(method: str, case: Case, seed: int) -> Scan:
    simulation = _simulation(case, seed)
    scan = simulation.scan
    if method == NONE:
        return scan
    if method == TRUE:
        # All of the true gain but the part that looks like diffusivity.
        log_bias, b0 = np.log(simulation.bias_field), scan.gradients.is_b0
        shared = log_bias[..., ~b0].mean(axis=-1) - log_bias[..., b0].mean(axis=-1)
        return scan.with_data(scan.data / np.exp(log_bias - shared[..., None] * ~b0))
    mask, template = _prepared(case, seed)
    if method == FLATTENING:
        return scan.with_data(scan.data / flattening_bias_field(scan, mask))
    estimate = paper_gain if method == PAPER else beta_dsw
    return scan.with_data(scan.data / estimate(scan, mask, template))


@cache
def _score(method: str, case: Case) -> Score:
    scans = (_corrected(method, case, seed) for seed in case.seeds)
    return Score.mean(ulf_test.score(scan, subject=case.subject) for scan in scans)


def _clean(case: Case) -> Case:
    return replace(case, bias=False, b_error=0.0, field_width=Case().field_width)


def _undone(method: str, case: Case) -> str:
    worst, best = _score(NONE, case).v1, _score(NONE, _clean(case)).v1
    return f"{(worst - _score(method, case).v1) / (worst - best):.0%}"


def accuracy() -> Iterator[dict[str, str]]:
    for case in (Case(), Case(bias=False)):
        for method in (NONE, FLATTENING, PAPER, OURS, TRUE)[: 4 + case.bias]:
            result = _score(method, case)
            yield {
                "Input": "Biased" if case.bias else "No bias",
                "Method": method,
                **result.columns(),
                "FA r": f"{result.fa_r:.3f}",
                "WM MD": f"{result.wm_md:+.1%}",
                "V1 damage undone": _undone(method, case) if case.bias else "",
            }


def conditions() -> Iterator[dict[str, str]]:
    for name, case in (PROTOCOLS | OTHERS).items():
        raw, flat, ours = (_score(method, case) for method in (NONE, FLATTENING, OURS))
        before, after = (_score(method, _clean(case)) for method in (NONE, OURS))
        yield {
            "Scan": name,
            "V1 undone (flattening)": f"{_undone(OURS, case)} ({_undone(FLATTENING, case)})",
            "FA r (flattening)": f"{ours.fa_r:.3f} ({flat.fa_r:.3f})",
            "MD MAE (uncorrected)": f"{ours.md_mae:.2%} ({raw.md_mae:.2%})",
            "No bias: V1 error": f"{after.v1 - before.v1:+.2f}°",
            "No bias: WM MD": f"{(1 + after.wm_md) / (1 + before.wm_md) - 1:+.2%}",
        }


def _change(method: str, case: Case, disease: str) -> float:
    """What a disease does to the mean MD or FA where it acts, between scans of one seed."""
    head = ulf_test.truth()
    if disease == ONE_SIDED:
        region = ulf_test.affected("hemisphere") & head.white_matter
    else:
        region = ulf_test.affected(disease)

    def mean(case: Case, seed: int) -> float:
        fit = ulf_test.tissue_tensors(_corrected(method, case, seed))
        return (fit.fa if disease in ("fa", ONE_SIDED) else fit.md)[region[head.tissue]].mean()

    ill = replace(case, disease=disease)
    return sum(mean(ill, seed) - mean(case, seed) for seed in case.seeds)


def disease() -> Iterator[dict[str, str]]:
    return _kept([(method, "64 mT test", Case()) for method in (FLATTENING, PAPER, OURS)])


def disease_protocols() -> Iterator[dict[str, str]]:
    return _kept([(OURS, *item) for item in PROTOCOLS.items()])


def _kept(rows: list[tuple[str, str, Case]]) -> Iterator[dict[str, str]]:
    """Each change after correction, as a share of that in scans that never had any bias."""
    for method, name, case in rows:
        yield {"Method": method, "Scan": name} | {
            title: f"{_change(method, case, key) / _change(NONE, _clean(case), key):.0%}"
            if key != ONE_SIDED or case == Case()
            else ""
            for key, title in DISEASES.items()
        }


def common() -> Iterator[dict[str, str]]:
    """How much of an added common gain is left. A real head's own bias is differenced out."""
    scans = {
        "3 T": (read_scan(real_scan(ulf_test.SUBJECT)), n4),
        "64 mT, 3 directions": (ulf_test.simulate(0, bias=False, directions=3).scan, n4),
        "64 mT": (ulf_test.simulate(0, bias=False).scan, beta_dsw),
    }
    for name, (scan, method) in scans.items():
        mask, b0, left = brain_mask(scan), 0 if method is n4 else scan.gradients.is_b0.argmax(), []
        own = method(scan, mask)[..., b0]
        for seed in SEEDS:
            field = smooth_fields(scan.grid, 1, Case().field_width, np.random.default_rng(seed))
            added = np.exp(standardised(field, mask, 0.15))
            found = method(scan.with_data(scan.data * added), mask)[..., b0]
            left.append(np.log(found / own / added[..., 0])[mask].std())
        yield {"Scan": name, "Method": method.__name__, "Left of 15% RMS": f"{np.mean(left):.1%}"}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ScanWarning)
    tables = {
        table.__name__: table
        for table in (accuracy, disease, disease_protocols, conditions, common)
    }
    for name in sys.argv[1:] or tables:
        print_table(tables[name]())
