"""Self-calibration on simulated 64 mT scanners. Name tables to print only those.

shading: a new person's MD. disease: what is kept of it. remainder: what is left for Beta-DSW.
All people are those of the people test, and so are made from one head that no atlas has seen.
"""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks import people_scans as scans
from benchmarks.calibration import CLINICAL, FAULTLESS, FAULTY, RESEARCH, Setting
from benchmarks.common import print_table
from benchmarks.people_scans import cached, person
from testbed.liquid_phantom import TISSUE_LIKE, ball, fit_calibration
from ulfdmri.algorithms.calibration.model import Calibration
from ulfdmri.algorithms.calibration.phantom import Phantom
from ulfdmri.algorithms.dwi.adc import fit_adc
from ulfdmri.algorithms.dwi.sampling import resample_mask, sample
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.simulate.effects import TYPICAL, Effects
from ulfdmri.algorithms.simulate.heads import PlacedHead, TensorHead, brain_centre
from ulfdmri.algorithms.simulate.low_field import whole_head
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast
from ulfdmri.algorithms.simulate.scanner import acquire

Rows = Iterator[dict[str, str]]
NEW_PEOPLE = (20, 21, 22)
#: The σ in mm over which MD and its truth are smoothed.
SMOOTHING = 8.0


@dataclass(frozen=True, eq=False)
class Scanner:
    name: str
    effects: Effects
    setting: Setting

    def scan(self, seed: int, disease: str | None = None, motion: float = 1.5) -> Scan:
        def make() -> Scan:
            head = whole_head(diseased(seed, disease), low_field_contrast(), seed)
            placed = PlacedHead.at(head, scans.position(seed, 0))
            return acquire(placed, replace(self.effects, motion=motion), seed, *self.setting).scan

        return cached(f"shaded_{self.name}_{seed}_{disease}_{motion}", make)

    def by_people(self, count: int, disease: str | None = None) -> Calibration:
        if self is SHADED and not disease:
            return scans.cohort_calibration(count)
        names = {
            f"{self.name}_{n}_{disease}": partial(self.scan, n, disease) for n in range(count)
        }
        return scans.calibrated_on(names)

    def by_phantom(self) -> Calibration:
        scan = acquire(ball(TISSUE_LIKE), replace(self.effects, motion=0), 1, *self.setting).scan
        return fit_calibration([Phantom(Path("phantom"), scan, TISSUE_LIKE, {})])

    def md(self, seed: int, calibration: Calibration | None, disease: str | None = None):
        """A still person's mean diffusivity, on the grid of their own head."""
        scan, head = self.scan(seed, disease, 0), person(seed).head
        grid = head.grid.shifted(scans.position(seed, 0) - brain_centre(head))
        mask = resample_mask(head.mask, grid, scan.grid)
        if calibration:
            scan = calibration.removed_from(scan, mask, [np.eye(4)] * len(scan.gradients))
        return sample(fit_adc(scan, ndimage.binary_dilation(mask))[0], scan.grid, grid.points())


SHADED = Scanner("research", TYPICAL, RESEARCH)
SHADED_CLINICAL = Scanner("clinical", TYPICAL, CLINICAL)
ALL_FAULTS = Scanner("faulty", replace(FAULTY, magnet=1), RESEARCH)
SOUND = Scanner("faultless", FAULTLESS, RESEARCH)
SOUND_CLINICAL = Scanner("faultless-clinical", FAULTLESS, CLINICAL)


@cache
def infarct(seed: int) -> np.ndarray:
    """60 ml on the right."""
    head = person(seed).head
    distance = np.linalg.norm((head.grid.points() - [34, -5, 12]) / [0.8, 1.3, 1], axis=-1)
    radius = np.sort(distance[head.tissue])[int(60_000 / head.grid.voxel_volume)]
    return head.tissue & (distance < radius)


def diseased(seed: int, disease: str | None) -> TensorHead:
    head = person(seed).head
    if disease == "infarct":
        return head.with_lesion(infarct(seed))
    return head.altered(head.mask, md=1.2) if disease else head


def variation(scanner: Scanner, calibration: Calibration | None) -> str:
    """The SD of the log of white matter's smoothed MD over its truth, as an RMS over people."""
    variances = []
    for seed in NEW_PEOPLE:
        head = person(seed).head
        white = head.white_matter
        found, true = (
            ndimage.gaussian_filter(image * white, SMOOTHING / head.grid.voxel_size)[white]
            for image in (scanner.md(seed, calibration), head.tensor.md)
        )
        variances.append(np.log(found / true).var())
    return f"{np.sqrt(np.mean(variances)):.1%}"


def shading() -> Rows:
    for label, scanner, counts in (
        ("Research protocol", SHADED, (5, 10, 20)),
        ("Clinical protocol", SHADED_CLINICAL, (5, 10, 20)),
        ("Research, another magnet with all faults", ALL_FAULTS, (5, 10)),
        ("Research, faultless", SOUND, (5, 10)),
        ("Clinical, faultless", SOUND_CLINICAL, (5,)),
    ):
        cells = {
            f"{n} people": variation(scanner, scanner.by_people(n)) if n in counts else ""
            for n in (5, 10, 20)
        }
        phantom = variation(scanner, scanner.by_phantom())
        yield {"Scanner": label, "As it is": variation(scanner, None), **cells, "Phantom": phantom}


def disease() -> Rows:
    """Each change of MD with the calibration, over the change without it."""
    seed = NEW_PEOPLE[0]

    def changes(scanner: Scanner, calibration: Calibration | None) -> np.ndarray:
        healthy = scanner.md(seed, calibration)
        regions = {"infarct": infarct(seed), "diffuse": person(seed).head.white_matter}
        return np.array(
            [
                (scanner.md(seed, calibration, name) - healthy)[at].mean()
                for name, at in regions.items()
            ]
        )

    def contrast(scanner: Scanner, calibration: Calibration | None) -> float:
        """Of the infarct to the rest of the tissue, in one scan."""
        md, lesion = scanner.md(seed, calibration, "infarct"), infarct(seed)
        return md[person(seed).head.tissue & ~lesion].mean() - md[lesion].mean()

    for label, scanner, sound, cohort in (
        ("Research, ten healthy people", SHADED, SOUND, (10, None)),
        ("Clinical, ten healthy people", SHADED_CLINICAL, SOUND_CLINICAL, (10, None)),
        ("Research, five people who all have that infarct", SHADED, SOUND, (5, "infarct")),
    ):
        with warnings.catch_warnings(record=True, action="always") as said:
            calibration = scanner.by_people(*cohort)
        lesion, rise = changes(scanner, calibration) / changes(scanner, None)
        true = contrast(sound, None)
        yield {
            "Calibrated on": label,
            "Infarct kept": f"{lesion:.0%}",
            "Diffuse rise kept": f"{rise:.0%}",
            "Infarct's contrast over a faultless scanner's, before": (
                f"{contrast(scanner, None) / true:.0%}"
            ),
            "after": f"{contrast(scanner, calibration) / true:.0%}",
            "Warned of lesions": "yes" if any("lesions" in str(w.message) for w in said) else "no",
        }


def remainder() -> Rows:
    for label, scanner in (("As it is", 12), ("Self-calibrated", scans.SELF_CALIBRATED)):
        variances = []
        for found in (scans.visit_of(seed, scanner) for seed in range(20)):
            logs = np.log(found.bias[found.mask])[:, ~found.scan.gradients.is_b0]
            variances.append(logs.var(axis=1).mean())
        yield {"Scans": label, "Gain that Beta-DSW fits": f"{np.sqrt(np.mean(variances)):.1%}"}


TABLES = {table.__name__: table for table in (shading, disease, remainder)}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        print_table(TABLES[name]())
