"""Thirty simulated infants from birth to two years, through the app, with their ages given.

Half are made from the real head of the people test, and half from synthetic brains.
"""

import sys
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import patients
from benchmarks.common import dice, print_table
from benchmarks.group_runs import add_scan, run_app
from benchmarks.people_scans import FOLDER, cached
from testbed.patients import random_patient
from ulfdmri import Scan, fit_adc, load_results
from ulfdmri.algorithms.simulate.heads import PlacedHead, brain_centre
from ulfdmri.algorithms.simulate.low_field import low_field_synthetic_brain
from ulfdmri.algorithms.simulate.patients import Patient
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast
from ulfdmri.outputs.record import ProcessingRecord
from ulfdmri.outputs.verdict import verdict

#: More of them are young, since those are the hardest.
MONTHS = np.round(24 * np.linspace(0, 1, 30) ** 2, 1)
BANDS = {"Under 3 months": (0, 3), "3 to 12 months": (3, 12), "12 to 24 months": (12, 25)}


def infant(number: int) -> tuple[Scan, np.ndarray, float]:
    """The scan, the true mask, and the true mean ADC of white matter. Odd numbers are clinical."""

    def make() -> tuple[Scan, np.ndarray, float]:
        if number // 2 % 2:
            brain = low_field_synthetic_brain(3700 + number, low_field_contrast())
            centred = PlacedHead(brain, brain.grid.shifted(-brain_centre(brain)))
            patient = Patient.of(centred, brain.anatomy.mni)
        else:
            patient = random_patient(*patients.original(), 200 + number)
        patient = patient.as_infant(MONTHS[number] / 12)
        simulation = patients.scanned(patient, 200 + number, clinical=bool(number % 2))
        table = simulation.scan.gradients
        adc = fit_adc(Scan(patient.signal(table), patient.grid.affine, table), patient.mask)
        return simulation.scan, simulation.mask, float(adc[patient.white_matter].mean())

    return cached(f"infant_{number}", make)


def rows() -> Iterator[dict[str, object]]:
    bids, out = FOLDER / "infants", FOLDER / "infants_out"
    names = [f"sub-{number:02}" for number in range(len(MONTHS))]
    for number, name in enumerate(names):
        add_scan(bids, name, partial(lambda number: infant(number)[0], number))
    ages = pd.DataFrame({"participant_id": names, "age_months": MONTHS})
    ages.to_csv(bids / "participants.tsv", sep="\t", index=False)
    run_app(bids, out, "participant")
    results, found = load_results(out), []
    white = results.regions[results.regions.region == "WhiteMatter"].groupby("scan").adc.mean()
    for number, name in enumerate(names):
        record = ProcessingRecord.load(out / name / "log" / f"{name}_account.json")
        print(name, *record.warnings, file=sys.stderr)
        mask = results.image(name, "mask", acquired=True).get_fdata() > 0
        _, true, adc = infant(number)
        found.append((verdict(record), record.warnings, dice(mask, true), white[name] / adc - 1))
    table = pd.DataFrame(found, columns=["verdict", "warnings", "dice", "error"])
    table["good"] = (table.verdict == "pass") & (table.dice >= 0.94) & (table.error.abs() <= 0.06)
    parts = {name: table[(low <= MONTHS) & (high > MONTHS)] for name, (low, high) in BANDS.items()}
    parts |= {"Research": table[::2], "Clinical": table[1::2], "All": table}
    for name, part in parts.items():
        yield {
            "Infants": name,
            "Meet all three": f"{part.good.sum()} of {len(part)}",
            "Pass": (part.verdict == "pass").sum(),
            "With any warning": part.warnings.map(bool).sum(),
            "Least Dice": f"{part.dice.min():.3f}",
            "Error of white matter's ADC": f"{part.error.min():+.1%} to {part.error.max():+.1%}",
        }


if __name__ == "__main__":
    print_table(rows())
