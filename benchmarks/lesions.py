"""Finding lesions, in simulated clinical scans and in real ones. Name tables to run only those."""

import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks import patients
from benchmarks.common import data_folder, dice, print_table
from benchmarks.group_runs import run_app
from benchmarks.people_scans import cached, position
from testbed.patients import random_patient, with_ragged_infarct
from ulfdmri import (
    ProcessingError,
    Scan,
    ScanWarning,
    brain_mask,
    fit_adc,
    load_results,
    read_scan,
)
from ulfdmri.algorithms.dwi.nifti import read_image, read_mask
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.preprocess.motion.methods import MOTION
from ulfdmri.algorithms.regions.restriction import find_restriction
from ulfdmri.algorithms.registration.atlas import load_atlas
from ulfdmri.algorithms.registration.registration import register_template
from ulfdmri.algorithms.simulate import protocols
from ulfdmri.algorithms.simulate.effects import TYPICAL
from ulfdmri.algorithms.simulate.heads import PlacedHead
from ulfdmri.algorithms.simulate.low_field import whole_head
from ulfdmri.algorithms.simulate.patients import HEALTHY, Condition
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast
from ulfdmri.algorithms.simulate.scanner import acquire

Rows = Iterator[dict[str, object]]
HEADS = {"Young": HEALTHY, "Old": Condition(65, 100, 0.5), "Newborn": Condition(age=0)}
#: By the number of directions: the lesions' ml, and how many heads have each.
LESIONS = {3: ((0.5, 1, 3, 10, 30, 100), 6), 1: ((3, 10, 30), 4)}


def by_threshold(scan: Scan, mask: np.ndarray) -> np.ndarray:
    """The null: fixed shares of the medians, after a blur of 2 mm, in pieces of 0.3 ml or more."""
    sigma = 2 / scan.grid.voxel_size
    adc, trace = (
        ndimage.gaussian_filter(each * mask, sigma)[mask]
        / ndimage.gaussian_filter(1.0 * mask, sigma)[mask]
        for each in (fit_adc(scan, mask), scan.mean_weighted)
    )
    marked = np.zeros_like(mask)
    marked[mask] = (adc < 0.75 * np.median(adc)) & (trace > 1.12 * np.median(trace))
    labels = ndimage.label(marked)[0]
    return marked & (np.bincount(labels.ravel()) * scan.grid.voxel_volume >= 300)[labels]


def marked_in(head: str, millilitres: float, directions: int, number: int) -> list[np.ndarray]:
    """What the finder and the null mark in a simulated scan, and the truth."""
    seed = (
        37_000
        + int(100 * millilitres)
        + 20 * list(HEADS).index(head)
        + number
        + 10**6 * directions
    )

    def make() -> tuple:
        patient = HEADS[head].given_to(random_patient(*patients.original(), seed), seed)
        if millilitres:
            patient = with_ragged_infarct(patient, millilitres, np.random.default_rng(seed))
        whole, place = whole_head(patient, low_field_contrast(), seed), position(seed, 0)
        table, grid = protocols.clinical_gradients(directions), protocols.CLINICAL_VOXEL
        given = replace(TYPICAL, magnet=seed), seed, table, protocols.isocentre_grid(grid)
        raw = acquire(PlacedHead(whole, whole.grid.shifted(place)), *given).scan
        method = MOTION.methods["nonlinear" if directions > 1 else "rigid"]
        mask, template = brain_mask(scan := method(raw, brain_mask(raw)).apply(raw)), None
        with suppress(ProcessingError):
            template = register_template(scan, mask)
        true = sample(patient.images["infarct"], patient.grid.shifted(place), scan.grid.points())
        return scan, mask, template, true >= 0.5

    scan, mask, template, true = cached(f"lesion_{seed}", make)
    return [find_restriction(scan, mask, load_atlas(), template), by_threshold(scan, mask), true]


def simulated() -> Rows:
    for directions, (sizes, count) in LESIONS.items():
        for size in sizes:
            cases = [marked_in(("Young", "Old")[n % 2], size, directions, n) for n in range(count)]
            hits = sum(found[true].mean() >= 0.1 for found, _, true in cases)
            scores = [dice(found, true) for found, _, true in cases]
            near = sum(abs(found.sum() / true.sum() - 1) <= 0.2 for found, _, true in cases)
            yield {
                "Directions": directions,
                "Lesion (ml)": size,
                "Found": f"{hits} of {count}",
                "Dice, mean and least": f"{np.mean(scores):.2f}, {min(scores):.2f}",
                "Volume within 20%": f"{near} of {count}",
                "Null: Dice": f"{np.mean([dice(null, true) for _, null, true in cases]):.2f}",
            }


def healthy() -> Rows:
    size = protocols.isocentre_grid(protocols.CLINICAL_VOXEL).voxel_volume / 1000
    for directions, head, count in [*((3, head, 7) for head in HEADS), (1, "Young", 4)]:
        cases = [marked_in(head, 0, directions, number) for number in range(count)]
        found, null, _ = size * np.sum(cases, axis=(2, 3, 4)).T
        yield {
            "Directions": directions,
            "Healthy heads": head,
            "Under 0.5 ml": f"{np.sum(found < 0.5)} of {count}",
            "Most marked (ml)": f"{found.max():.1f}",
            "Null: median (ml)": f"{np.median(null):.1f}",
        }


def real() -> Rows:
    """Through the app. The healthy scans share a row."""
    sound = []
    for dataset in ("stroke", "ulf55", "scans"):
        with tempfile.TemporaryDirectory() as out:
            flags = "--find-lesions", "--stop-after", "preprocessing"
            run_app(data_folder() / dataset, Path(out), "participant", *flags)
            results = load_results(out)
            for name in results.quality.scan:
                folder = Path(out, name.split("_")[0], "dwi")
                scan = read_scan(folder / f"{name}_desc-preproc_dwi.nii.gz")
                found = read_image(folder / f"{name}_label-lesion_mask.nii.gz")[0] > 0
                null = by_threshold(scan, results.image(name, "mask").get_fdata() > 0)
                ml = [each.sum() * scan.grid.voxel_volume / 1000 for each in (found, null)]
                if dataset == "scans":
                    sound.append(ml)
                    print(name, *np.round(ml, 1), file=sys.stderr)
                    continue
                drawn = next((data_folder() / dataset).rglob(f"{name}_label-lesion*.nii*"), None)
                true = read_mask(drawn, scan.grid) if drawn else None
                scores = [f"{dice(each, true):.2f}" if drawn else "" for each in (found, null)]
                yield _real_row(f"{dataset}: {name}", *(f"{each:.1f}" for each in ml), *scores)
    cells = (
        f"up to {each.max():.1f}, and under 0.5 in {np.sum(each < 0.5)}"
        for each in np.transpose(sound)
    )
    yield _real_row(f"{len(sound)} healthy scans at 3 T", *cells, "", "")


def _real_row(*cells: str) -> dict[str, object]:
    names = "Real scan", "Marked (ml)", "Null (ml)", "Dice", "Null: Dice"
    return dict(zip(names, cells, strict=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ScanWarning)
    for table in (simulated, healthy, real):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print_table(table())
