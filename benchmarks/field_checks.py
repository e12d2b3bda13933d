"""Whether wrong sidecars of field maps and of opposite pairs are named, and right ones are not.

``python -m benchmarks.field_checks [maps] [pairs]``.
"""

import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import data_folder, print_table
from benchmarks.ulf_test import SUBJECT, high_field_head
from testbed.echo_planar_study import Session
from testbed.field_faults import FAULTS, REAL_PAIRS, Mapped, real_head, real_pair, simulated_head
from ulfdmri.algorithms.preprocess.susceptibility.field_map import fit_field_map
from ulfdmri.algorithms.preprocess.susceptibility.partner import check_opposite
from ulfdmri.algorithms.simulate.brain import synthetic_brain
from ulfdmri.algorithms.simulate.protocols import shell_gradients

#: A fault counts if it leaves a twentieth of the brain this many mm off.
GRAVE = 2.0
#: What the warning must say of each fault. A strength may be the fault of either of two entries.
ENTRIES = {
    "polarity": "The sign of",
    "axis": "The axis in",
    "readout time": "TotalReadoutTime",
    "unit": "Units",
}


def _heads() -> Iterator[tuple[str, Mapped]]:
    table, rng = shell_gradients(6, 1000)[:1], np.random.default_rng(0)
    for seed in range(12):
        head = synthetic_brain(10 + seed, voxel_size=2.5) if seed % 3 else high_field_head(SUBJECT)
        session = Session.of(head, table, seed, snr=rng.uniform(12, 40))
        session = replace(session, hertz=session.hertz * rng.uniform(0.7, 2))
        yield "Simulated", simulated_head(session, rng.integers(2), rng.choice([-1, 1]), seed % 2)
    for subject, t1w in (*((each, False) for each in REAL_PAIRS), ("sub-xa30", True)):
        yield from [("Real b0 and field", real_head(data_folder(), subject, t1w))] * 2


def maps() -> Iterator[dict[str, str]]:
    rng, found = np.random.default_rng(1), defaultdict(list)
    for kind, head in _heads():
        for fault in ("none", "none", *FAULTS, "readout time"):
            stated, unit = head.stated(fault, rng)
            if fault != "none" and head.error(stated, unit) <= GRAVE:
                continue
            with (
                tempfile.TemporaryDirectory() as folder,
                warnings.catch_warnings(record=True, action="always") as caught,
            ):
                fit_field_map(stated, head.files(Path(folder), rng, unit), head.mask)
            said = " ".join(
                str(each.message) for each in caught if "fits the" in str(each.message)
            )
            right = bool(said) and ENTRIES.get(fault, "") in said
            if right == (fault == "none"):
                print(kind, fault, f"{head.error(stated, unit):.1f} mm", said, file=sys.stderr)
            found[kind, fault].append((bool(said), right))
            found["All", "any" if fault != "none" else fault].append((bool(said), right))
    for (kind, fault), results in sorted(found.items(), reverse=True):
        warned, named = np.sum(results, axis=0)
        yield {
            "Heads": kind,
            "Fault": fault,
            "Maps": str(len(results)),
            "Warned of": str(warned),
            "With the right entry named": str(named) if fault != "none" else "",
        }


def pairs() -> Iterator[dict[str, str]]:
    def accused(own, other, mask, axis: int) -> str:
        stated = (
            replace(each, encoding=replace(each.encoding, axis=axis)) for each in (own, other)
        )
        with warnings.catch_warnings(action="ignore"):
            return "passes" if check_opposite(*stated, mask, 2, Path()) else "warned of"

    for subject in REAL_PAIRS:
        own, other, mask = real_pair(data_folder(), subject)
        noise = np.random.default_rng(0).normal(0, 0.03 * np.median(own.image[mask]), mask.shape)
        repeat = replace(own, image=np.abs(np.roll(own.image, 1, 0) + noise).astype("f4"))
        yield {
            "Real pair": subject,
            "As it is": accused(own, other, mask, 1),
            "In the other order": accused(other, own, mask, 1),
            "Along the wrong axis": accused(own, other, mask, 0),
            "With a noisy copy of itself": accused(own, repeat, mask, 1),
        }


TABLES = {"maps": maps, "pairs": pairs}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        print_table(list(TABLES[name]()))
