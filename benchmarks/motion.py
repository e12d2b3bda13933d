"""Motion correction on the 64 mT test: the app's chain, harder protocols, and the three methods.

Name tables to run only those.
"""

import sys
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from benchmarks.common import print_table
from benchmarks.ulf_test import SEEDS, Score, score, simulate
from ulfdmri.algorithms.bias.beta_dsw import beta_dsw
from ulfdmri.algorithms.dwi.grids import transform_points
from ulfdmri.algorithms.dwi.protocol import Protocol
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.preprocess.flattening import flatten
from ulfdmri.algorithms.preprocess.mask import brain_mask
from ulfdmri.algorithms.preprocess.motion.methods import MOTION
from ulfdmri.algorithms.simulate.scanner import Simulation

SCANS: dict[str, dict[str, Any]] = {
    "Still": {},
    "Motion": {"motion": True},
    "Distortion": {"distortion": True},
}
PROTOCOLS: dict[str, dict[str, Any]] = {
    "Standard": {},
    "SNR 8": {"snr": 8},
    "6 directions": {"directions": 6},
    "15 directions": {"directions": 15},
}


def through_bias_stage(scan: Scan) -> Scan:
    """The app's mask, motion correction, second mask and Beta-DSW."""
    method = MOTION.auto(Protocol(scan.grid, scan.gradients, ultra_low_field=True)).method
    aligned = MOTION.methods[method](scan, brain_mask(scan)).apply(scan)
    return aligned.with_data(aligned.data / beta_dsw(aligned, brain_mask(aligned)))


def with_true_poses(simulation: Simulation) -> Scan:
    scan, points = simulation.scan, simulation.scan.grid.points()
    volumes = [
        sample(scan.data[..., index], scan.grid, transform_points(pose, points), order=3).clip(0)
        for index, pose in enumerate(simulation.poses)
    ]
    gradients = scan.gradients.rotated(simulation.poses[:, :3, :3].swapaxes(1, 2))
    return Scan(np.stack(volumes, axis=-1), scan.affine, gradients)


def flattened(scan: Scan) -> Score:
    return score(flatten(scan, brain_mask(scan)))


@cache
def before_and_after(protocol: str, kind: str) -> tuple[Score, Score]:
    """Flattening with no motion correction, and the app, as means over the seeds: one, unless the
    protocol is the standard.
    """
    seeds = SEEDS[:1] if PROTOCOLS[protocol] else SEEDS
    scans = [simulate(seed, **PROTOCOLS[protocol], **SCANS[kind]).scan for seed in seeds]
    return Score.mean(map(flattened, scans)), Score.mean(
        map(score, map(through_bias_stage, scans))
    )


def chain_rows(protocols: list[str]) -> Iterator[dict[str, str]]:
    for protocol in protocols:
        still = before_and_after(protocol, "Still")[0].v1
        for kind in SCANS:
            before, after = before_and_after(protocol, kind)
            gained = before.v1 - after.v1
            yield {
                "Protocol": protocol,
                "Scan": kind,
                "V1 error, flattening": f"{before.v1:.1f}°",
                "V1 error, app": f"{after.v1:.1f}°",
                "Undone": "" if kind == "Still" else f"{gained / (before.v1 - still):.0%}",
                "FA r": f"{before.fa_r:.2f} → {after.fa_r:.2f}",
                "MD MAE": f"{before.md_mae:.1%} → {after.md_mae:.1%}",
            }


def method_rows() -> Iterator[dict[str, str]]:
    """V1 error of one seed, with flattening after every method so that only alignment differs."""
    for kind, effects in SCANS.items():
        simulation = simulate(SEEDS[0], **effects)
        scan, mask = simulation.scan, brain_mask(simulation.scan)
        results = {name: method(scan, mask).apply(scan) for name, method in MOTION.methods.items()}
        results = {"none": scan, **results, "True poses": with_true_poses(simulation)}
        yield {"Scan": kind} | {name: f"{flattened(r).v1:.1f}°" for name, r in results.items()}


TABLES = {
    "chain": lambda: chain_rows(["Standard"]),
    "methods": method_rows,
    "protocols": lambda: chain_rows(list(PROTOCOLS)[1:]),
}

if __name__ == "__main__":
    for table in sys.argv[1:] or TABLES:
        print_table(TABLES[table]())
