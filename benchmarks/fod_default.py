"""What ``auto`` rests on: the FOD models on the 64 mT test, and on two halves of a real scan.

python -m benchmarks.fod_default [low_field] [halves] [speed]
"""

import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from benchmarks import ulf_test
from benchmarks.common import dice, print_table, real_scan, timed
from benchmarks.fod_models import fitted
from benchmarks.people_scans import Corrected, corrected
from ulfdmri import fit_tensor, read_scan, super_resolve
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.sampling import regrid_mask, sample
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.errors import ScanWarning
from ulfdmri.algorithms.fod.result import Fod
from ulfdmri.algorithms.registration.transform import TemplateTransform
from ulfdmri.algorithms.simulate.heads import brain_centre
from ulfdmri.algorithms.tracts.bundles import tracked_bundles
from ulfdmri.algorithms.tracts.definitions import load_definitions
from ulfdmri.algorithms.tracts.field import fibre_field, white_matter_of
from ulfdmri.algorithms.tracts.selection import voxel_indices
from ulfdmri.algorithms.tracts.tracker import probabilistic

Rows = Iterator[dict[str, object]]
MODELS = ("csd", "smoothed csd", "rumba-tv")
#: Bundles are compared in these voxels, about the middle of the brain.
COMPARED = Grid.centred((64, 72, 64), 3.0)


def bundle_masks(
    fod: Fod, scan: Scan, mask: np.ndarray, template: TemplateTransform, origin: np.ndarray
) -> list[np.ndarray]:
    """The voxels that two or more points of each bundle lie in. Empty for one that is missed."""
    tensor = fit_tensor(scan, mask)
    tracker = probabilistic(fibre_field(fod.wm, scan.grid, mask, tensor.fa, tensor.md, tensor.s0))
    bundles = tracked_bundles(tracker, load_definitions(), template.to_template)
    visits = (voxel_indices(bundle.samples[0] - origin, COMPARED) for bundle in bundles)
    return [np.bincount(each, minlength=np.prod(COMPARED.shape)) > 1 for each in visits]


def _overlap(ours: list[np.ndarray], theirs: list[np.ndarray]) -> dict[str, object]:
    scores = [dice(one, other) for one, other in zip(ours, theirs, strict=True) if other.any()]
    return {"Bundles found": sum(map(np.any, ours)), "Bundles' Dice": f"{np.mean(scores):.3f}"}


@cache
def _low_field() -> tuple[Corrected, Scan, np.ndarray]:
    found = corrected(ulf_test.simulate(0, motion=True).scan)
    fine = replace(super_resolve(found.scan, found.mask), resolution=found.scan.grid.voxel_size)
    return found, fine, regrid_mask(found.mask, found.scan.grid, fine.grid)


@cache
def _high_field() -> tuple[Corrected, np.ndarray]:
    origin = brain_centre(ulf_test.high_field_head(ulf_test.SUBJECT))
    return corrected(read_scan(real_scan(ulf_test.SUBJECT)), low_field=False), origin


def low_field() -> Rows:
    """On the fine grid. The reference bundles are from CSD of the real scan of that head."""
    (found, fine, mask), (real, origin), head = _low_field(), _high_field(), ulf_test.truth()
    reference = fitted("csd", real.scan, real.mask)
    theirs = bundle_masks(reference, real.scan, real.mask, real.template, origin)
    points, v1 = head.grid.points()[head.white_matter], head.tensor.v1[head.white_matter]
    for model in (*MODELS, "shd-tv"):
        start = time.process_time()
        fod = fitted(model, fine, mask)
        seconds = time.process_time() - start
        error = axis_angle(sample(fod.peaks[..., :3], fine.grid, points, 0), v1).mean()
        yield {
            "64 mT test": f"`{model}`",
            "Largest peak to true V1": f"{error:.1f}°",
            **_overlap(bundle_masks(fod, fine, mask, found.template, np.zeros(3)), theirs),
            "CPU time": f"{seconds:.0f} s",
        }


def halves() -> Rows:
    """Each half of the real scan against the other. This is repeatability: any smoothing helps."""
    real, origin = _high_field()
    white, half = white_matter_of(fit_tensor(real.scan, real.mask)), len(real.scan.gradients) // 2
    scans = [real.scan.select(part) for part in (slice(half), slice(half, None))]
    for model in MODELS:
        start = time.process_time()
        fods = [fitted(model, scan, real.mask) for scan in scans]
        seconds = (time.process_time() - start) / 2
        angles = axis_angle(*(fod.peaks[white][:, :3] for fod in fods))
        masks = (
            bundle_masks(fod, scan, real.mask, real.template, origin)
            for fod, scan in zip(fods, scans, strict=True)
        )
        yield {
            "Real halves": f"`{model}`",
            "Largest peaks, median angle": f"{np.median(angles):.1f}°",
            **_overlap(*masks),
            "CPU time": f"{seconds:.0f} s",
        }


def speed() -> Rows:
    found, fine, mask = _low_field()
    fitted("rumba-tv", found.scan, found.mask & (np.indices(found.mask.shape)[2] == 26))
    for model in ("csd", "rumba-tv"):
        times = [
            timed(fitted, model, *grid)[1] for grid in ((found.scan, found.mask), (fine, mask))
        ]
        cells = dict(zip(("Acquired", "Fine", "Both"), (*times, sum(times)), strict=True))
        yield {"Wall time": f"`{model}`"} | {name: f"{s:.1f} s" for name, s in cells.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ScanWarning)
    tables = {table.__name__: table for table in (low_field, halves, speed)}
    for name in sys.argv[1:] or tables:
        print_table(tables[name]())
