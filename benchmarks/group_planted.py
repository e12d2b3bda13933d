"""A fall of FA, planted in two tracts of one group, on the scanner of the people test.

Each subject is another synthetic brain. In patients, a share of the fibres within two bundles
becomes tissue without a direction. The fall that is shown is that of each patient against their
own healthy brain, scanned with the same noise. The groups are compared as the group level does it.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from benchmarks import people_scans as scans
from benchmarks.common import print_table
from ulfdmri.algorithms.registration.registration import register_template
from ulfdmri.algorithms.simulate.brain import SyntheticBrain
from ulfdmri.algorithms.simulate.low_field import low_field_synthetic_brain
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast
from ulfdmri.algorithms.statistics.rank_tests import benjamini_hochberg, rank_sum
from ulfdmri.pipeline.group.measures import labels_of

CONTROLS, PATIENTS = range(7000, 7010), range(7010, 7020)
SNR, FIBRES_LOST = 12, 0.25
#: The synthetic brain's bundles, and the app's tracts that follow them.
PLANTED = {"Cingulum_L": "Cingulum L", "Uncinate_R": "UncinateFasciculus R"}


@lru_cache(1)
def _healthy(seed: int) -> SyntheticBrain:
    return low_field_synthetic_brain(seed, low_field_contrast())


def brain_of(seed: int, loss: float) -> SyntheticBrain:
    brain = _healthy(seed)
    region = np.any([brain.bundles[name] for name in PLANTED], axis=0)
    lost = brain.fibres * np.float32(loss) * region[..., None]
    return replace(brain, fibres=brain.fibres - lost, cells=brain.cells + lost.sum(axis=-1))


def corrected(seed: int, loss: float) -> scans.Corrected:
    return scans.cached(
        f"corrected_planted_{seed}_{loss}",
        lambda: scans.corrected(scans.scan_of(brain_of(seed, loss), seed, SNR)),
    )


def noise_free(seed: int, loss: float) -> scans.Corrected:
    def make() -> scans.Corrected:
        brain = brain_of(seed, loss)
        scan = brain.scan(ulf_gradients())
        return scans.Corrected(scan, brain.mask, register_template(scan, brain.mask))

    return scans.cached(f"clean_planted_{seed}_{loss}", make)


def _table(seed: int, loss: float, clean: bool = False) -> pd.DataFrame:
    name = f"planted_{seed}_{loss}" + "_clean" * clean

    def make() -> pd.DataFrame:
        found = (noise_free if clean else corrected)(seed, loss)
        table = scans.in_maps(found, *scans.finest_tensor(name, found))
        return table.set_index(labels_of(table))

    return scans.cached(f"table_{name}", make)


def _fall(
    column: str, clean: bool, loss: float = FIBRES_LOST, seeds: range = PATIENTS
) -> pd.Series:
    ratios = [_table(seed, loss, clean)[column] / _table(seed, 0, clean)[column] for seed in seeds]
    return pd.DataFrame(ratios).mean() - 1


def _shown(q: float) -> str:
    return f"{q:.3f}" if q >= 0.001 else "< 0.001"


def rows() -> Iterator[dict[str, str]]:
    true = _fall("fa", clean=True)
    for grid, column in ("finest", "fa"), ("acquired", "fa_acquired"):
        tables = [_table(seed, 0) for seed in CONTROLS]
        tables += [_table(seed, FIBRES_LOST) for seed in PATIENTS]
        values = pd.DataFrame([table[column] for table in tables])
        patient = np.arange(len(tables)) >= len(CONTROLS)
        p = values.apply(lambda fa, patient=patient: rank_sum(fa.to_numpy(), patient)["p"])
        q, shown = pd.Series(benjamini_hochberg(p.to_numpy()), p.index), _fall(column, False)
        others = q.drop(list(PLANTED.values()))
        found = ", ".join(others.index[others < 0.05]) or "none"
        for label in PLANTED.values():
            yield {
                "Grid": grid,
                "Tract": label,
                "Noise-free at 2 mm": f"{true[label]:+.1%}",
                "Shown": f"{shown[label]:+.1%}",
                "Share": f"{shown[label] / true[label]:.0%}",
                "q": _shown(q[label]),
                "Others with q < 0.05 (least q)": f"{found} ({others.min():.2f})",
            }


def destroyed() -> Iterator[dict[str, str]]:
    """All of the two bundles' fibres are lost, in two of the patients."""
    true, shown = (_fall("fa", clean, 1.0, PATIENTS[:2]) for clean in (True, False))
    for label in PLANTED.values():
        yield {
            "Destroyed tract": label,
            "Noise-free at 2 mm": f"{true[label]:+.0%}",
            "Shown": f"{shown[label]:+.0%}",
        }


if __name__ == "__main__":
    print_table(rows())
    print_table(destroyed())
