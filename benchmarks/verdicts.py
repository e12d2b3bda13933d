"""Verdicts on forty simulated 64 mT scans, half of them with one serious fault each.

It also writes ``outputs/usual_ranges.json``, from the sound ones and from the real 3 T scans.
Those run with the defaults. The faulty ones run without FODs and super-resolution, whose warnings
could only add to a verdict.
"""

import json
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.common import data_folder, print_table
from benchmarks.real_scans import REAL_OUTPUTS
from benchmarks.ulf_test import CACHE, truth
from testbed.oblique_phantom import add_scan
from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.simulate import protocols
from ulfdmri.algorithms.simulate.effects import TYPICAL
from ulfdmri.algorithms.simulate.fields import smooth_fields
from ulfdmri.algorithms.simulate.heads import PlacedHead
from ulfdmri.algorithms.simulate.low_field import low_field_synthetic_brain, whole_head
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast
from ulfdmri.algorithms.simulate.scanner import Simulation, acquire
from ulfdmri.outputs.record import ProcessingRecord
from ulfdmri.outputs.verdict import METRICS, USUAL_RANGES, kind_of, reasons, verdict
from ulfdmri.pipeline.cli.app import main

ROOT = CACHE / "verdicts"
FLAGS = ["--fod-model", "none", "--super-resolution", "none"]
FAULTS = ["mask", "motion", "scale", "registration", "gradients", "SNR"]
#: Each scan's fault, if any. Every fourth is in the clinical protocol, unless its fault needs a
#: tensor.
CASES = [None] * 20 + (FAULTS * 4)[:20]


def _blanked(made: Simulation, rng: np.random.Generator) -> Scan:
    """A third of the head has no signal, as near metal, and so is missing from the mask."""
    side = made.scan.grid.points() @ (np.eye(3)[rng.integers(2)] * rng.choice([-1, 1]))
    kept = ndimage.gaussian_filter((side < np.percentile(side[made.mask], 65)).astype("f4"), 1)[
        ..., None
    ]
    noise = rng.rayleigh(made.sigma, made.scan.data.shape)
    return made.scan.with_data(np.hypot(kept * made.scan.data, (1 - kept) * noise))


def _scaled(made: Simulation, rng: np.random.Generator) -> Scan:
    scan = made.scan
    factors = (
        4095 / scan.data.max(axis=(0, 1, 2))
        if rng.random() < 0.5
        else 1 + 0.2 * ~scan.gradients.is_b0
    )
    return scan.with_data(scan.data * factors)


def _misshapen(made: Simulation, rng: np.random.Generator) -> Scan:
    """Bent by 9 mm RMS on each axis, far more than registration follows."""
    grid = made.scan.grid
    voxels = np.indices(grid.shape) + np.moveaxis(
        9 * smooth_fields(grid, 3, 18, rng) / grid.voxel_size, -1, 0
    )
    volumes = [
        ndimage.map_coordinates(each, voxels, order=1, mode="nearest")
        for each in np.moveaxis(made.scan.data, 3, 0)
    ]
    return made.scan.with_data(np.stack(volumes, axis=-1))


def _flipped(made: Simulation, rng: np.random.Generator) -> Scan:
    table, signs = made.scan.gradients, 1 - 2 * np.eye(3)[rng.integers(3)]
    return replace(made.scan, gradients=Gradients(table.bvals, table.directions * signs))


AFTERWARDS: dict[str | None, Callable[[Simulation, np.random.Generator], Scan]] = {
    "mask": _blanked,
    "scale": _scaled,
    "registration": _misshapen,
    "gradients": _flipped,
}


def _scan(index: int, fault: str | None) -> Scan:
    rng, contrast = (
        np.random.default_rng(index),
        low_field_contrast(rng=np.random.default_rng(index)),
    )
    brain = (
        truth() if index % 3 == 0 else low_field_synthetic_brain(9000 + index % 5, contrast, 2.5)
    )
    head = PlacedHead.at(whole_head(brain, contrast, index), rng.normal(0, 3, 3))
    effects = replace(
        TYPICAL,
        magnet=index,
        snr=rng.uniform(3, 4.5) if fault == "SNR" else rng.uniform(9, 22),
        motion=rng.uniform(5, 8) if fault == "motion" else rng.uniform(0.3, 1.8),
    )
    clinical = index % 4 == 3 and fault != "gradients"
    table = protocols.clinical_gradients() if clinical else None
    made = acquire(
        head,
        effects,
        index,
        table,
        protocols.isocentre_grid(protocols.CLINICAL_VOXEL if clinical else 3.5),
    )
    return AFTERWARDS[fault](made, rng) if fault in AFTERWARDS else made.scan


def _records(dataset: Path, output: Path, *flags: str) -> list[ProcessingRecord]:
    """Run the app, and give the records of all scans in its output."""
    main([dataset, output, "participant", *flags])
    return [ProcessingRecord.load(path) for path in sorted(output.glob("sub-*/log/*.json"))]


def _write_ranges(records: list[ProcessingRecord]) -> None:
    values: dict[str, dict[str, list[float]]] = {}
    for record in records:
        for name in (name for name in METRICS if record.quality.get(name) is not None):
            values.setdefault(kind_of(record), {}).setdefault(name, []).append(
                record.quality[name]
            )
    ranges = {
        kind: {
            name: [float(f"{end(each):.3g}") for end in (min, max)] for name, each in own.items()
        }
        for kind, own in values.items()
    }
    USUAL_RANGES.write_text(json.dumps(ranges, indent=1) + "\n", encoding="utf-8")


def rows() -> Iterator[dict[str, str]]:
    labels = [f"{index:02}" for index in range(len(CASES))]
    for index, label in enumerate(labels):
        if not (ROOT / f"bids/sub-{label}").exists():
            add_scan(
                ROOT / "bids",
                f"sub-{label}",
                _scan(index, CASES[index]),
                sidecar={"MagneticFieldStrength": 0.064},
            )
    _records(ROOT / "bids", ROOT / "out", "--participant-label", *labels[:20])
    simulated = _records(ROOT / "bids", ROOT / "out", *FLAGS, "--participant-label", *labels[20:])
    # One public scan has a wrong gradient table.
    real = [r for r in _records(data_folder() / "scans", REAL_OUTPUTS) if "flipped" not in r.scan]
    _write_ranges(simulated[:20] + real)
    groups = {
        fault or "None": [r for r, own in zip(simulated, CASES, strict=True) if own == fault]
        for fault in [None, *FAULTS]
    }
    for fault, records in (groups | {"None: real 3 T scans": real}).items():
        counts = Counter(map(verdict, records))
        for record in records:
            print(
                fault,
                record.scan,
                [reason.text[:70] for reason in reasons(record)],
                file=sys.stderr,
            )
        yield {"Fault": fault} | {name: str(counts[name]) for name in ("pass", "check", "fail")}


if __name__ == "__main__":
    print_table(list(rows()))
