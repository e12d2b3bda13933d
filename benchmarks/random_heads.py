"""Thirty random heads through the app's bias stage: the mask, and the check of the gradients.

A third are the two real validation heads, and the others synthetic. Those with 9 directions go
through preprocessing once more, with one axis of their table flipped.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from benchmarks import ulf_test
from benchmarks.common import dice, print_table
from benchmarks.group_runs import add_scan, run_app
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.nifti import read_image
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.learning.distributions import log_uniform
from ulfdmri.algorithms.simulate import protocols
from ulfdmri.algorithms.simulate.effects import TYPICAL
from ulfdmri.algorithms.simulate.heads import Head, PlacedHead, deep_ball
from ulfdmri.algorithms.simulate.low_field import (
    low_field_real_brain,
    low_field_synthetic_brain,
    whole_head,
)
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast
from ulfdmri.algorithms.simulate.scanner import acquire

FOLDER = ulf_test.CACHE / "random_heads"


@dataclass(frozen=True)
class Case:
    seed: int
    scalp: float
    fluid: float
    snr: float
    directions: int
    lesions: int

    @property
    def name(self) -> str:
        return f"sub-{self.seed}"


@cache
def cases() -> list[Case]:
    rng = np.random.default_rng(0)
    return [
        Case(
            seed,
            log_uniform(rng, 0.3, 2),
            log_uniform(rng, 0.3, 4),
            log_uniform(rng, 8, 30),
            (9, 9, 3, 9, 9, 1, 9, 9, 3, 9)[seed % 10],
            int(rng.choice([0, 0, 1, 2])),
        )
        for seed in range(30)
    ]


def _head(case: Case) -> Head:
    usual = low_field_contrast()
    contrast = replace(usual, fluid=case.fluid, fat=case.scalp * usual.fat)
    if case.seed % 3:
        brain = low_field_synthetic_brain(case.seed, contrast, lesions=case.lesions)
    else:
        subject = ("sub-trio2mm", "sub-trio")[case.seed % 2]
        brain = low_field_real_brain(ulf_test.high_field_head(subject), contrast)
        brain = brain.with_lesion(deep_ball(brain, 18)) if case.lesions else brain
    position = np.random.default_rng(case.seed).normal(0, 3, 3)
    return PlacedHead.at(whole_head(brain, contrast, case.seed), position)


def _scanned(case: Case) -> Scan:
    """The scan. Its true mask is saved beside the dataset."""
    gradients, voxel = protocols.ulf_gradients(), protocols.RESEARCH_VOXEL
    if case.directions < 9:
        gradients, voxel = protocols.clinical_gradients(case.directions), protocols.CLINICAL_VOXEL
    effects = replace(TYPICAL, snr=case.snr, magnet=case.seed)
    result = acquire(_head(case), effects, case.seed, gradients, protocols.isocentre_grid(voxel))
    np.save(FOLDER / f"{case.name}_mask.npy", result.mask)
    return result.scan


def _flipped(case: Case) -> Scan:
    scan = read_scan(FOLDER / "right" / case.name / "dwi" / f"{case.name}_dwi.nii.gz")
    flip = np.diag(1 - 2 * np.eye(3)[case.seed // 3 % 3])
    return replace(scan, gradients=scan.gradients.rotated(flip))


def write_datasets() -> None:
    for case in cases():
        add_scan(FOLDER / "right", case.name, lambda case=case: _scanned(case))
        if case.directions == 9:
            add_scan(FOLDER / "flipped", case.name, lambda case=case: _flipped(case))


def _warnings(run: str, case: Case) -> list[str]:
    (log,) = (FOLDER / run / case.name / "log").glob("*.json")
    return json.loads(log.read_text())["warnings"]


def _dice(case: Case) -> float:
    found = FOLDER / "out" / case.name / "dwi" / f"{case.name}_desc-brain_mask.nii.gz"
    return dice(read_image(found)[0] > 0, np.load(FOLDER / f"{case.name}_mask.npy"))


def rows() -> Iterator[dict[str, object]]:
    groups = {
        "9 directions, SNR 12 or more": lambda case: case.directions == 9 and case.snr >= 12,
        "9 directions, SNR below 12": lambda case: case.directions == 9 and case.snr < 12,
        "Clinical protocol": lambda case: case.directions < 9,
        "Real brains among all these": lambda case: case.seed % 3 == 0,
    }
    for name, belongs in groups.items():
        group = list(filter(belongs, cases()))
        scores, flipped = list(map(_dice, group)), [c for c in group if c.directions == 9]
        accused = sum("GRADIENT" in "".join(_warnings("out", case)) for case in group)
        named = sum(
            f"the {'xyz'[case.seed // 3 % 3]} axis" in "".join(_warnings("out-flipped", case))
            for case in flipped
        )
        yield {
            "Heads": name,
            "Count": len(group),
            "Dice, mean and least": f"{np.mean(scores):.3f}, {min(scores):.3f}",
            "Right tables accused": accused,
            "Flips named": f"{named} of {len(flipped)}" if flipped else "",
        }


if __name__ == "__main__":
    write_datasets()
    run_app(FOLDER / "right", FOLDER / "out", "participant", "--stop-after", "bias")
    flags = ["--stop-after", "preprocessing", "--bias-correction", "none"]
    run_app(FOLDER / "flipped", FOLDER / "out-flipped", "participant", *flags)
    print_table(rows())
