"""Does any default step change the diffusivity of a sound scan? The gate for every default.

``python -m benchmarks.no_harm [stroke] [steps] [series]``. Each scan goes through the app, without
FODs, which change no diffusivity. Every step that passes on a series is found in the work folder,
so a new one needs no entry here. The exit status is 1 if a step is over its limit.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

from benchmarks.common import data_folder, print_table, real_scan
from benchmarks.ulf_test import CACHE, SUBJECT, high_field_head, truth
from testbed import clinical
from testbed.oblique_phantom import add_scan, store
from ulfdmri import Gradients, Scan, ScanWarning, brain_mask, fit_tensor, read_scan, run_app
from ulfdmri.algorithms.dwi.adc import fit_adc
from ulfdmri.algorithms.dwi.files import SeriesFiles
from ulfdmri.algorithms.dwi.nifti import read_image, write_image
from ulfdmri.algorithms.dwi.sampling import resample
from ulfdmri.algorithms.dwi.weighting import AS_STORED
from ulfdmri.algorithms.preprocess.outliers.screening import read_screened
from ulfdmri.algorithms.preprocess.slices import slice_axis
from ulfdmri.algorithms.simulate import protocols
from ulfdmri.algorithms.simulate.effects import TYPICAL, Effects
from ulfdmri.algorithms.simulate.low_field import whole_head
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast
from ulfdmri.algorithms.simulate.scanner import acquire
from ulfdmri.algorithms.superres.misfit import as_acquired
from ulfdmri.interfaces.store import load_mask, load_scan
from ulfdmri.outputs import names
from ulfdmri.outputs.record import ProcessingRecord
from ulfdmri.outputs.verdict import verdict

ROOT = CACHE / "no_harm"
#: The most that a step may change: tissue's median, that of any slice, and a lesion's mean.
LIMITS = {"Tissue": 0.02, "Worst slice": 0.05, "Lesion": 0.03}
#: Gibbs removal blurs the fluid of the sulci into the thin cortex of a brain's top slices. It is
#: published as over the limit, and fails the gate only if it grows.
KNOWN = {("unring", "Worst slice"): 0.065}
#: A slice counts if it has this much tissue, in mm².
LEAST_AREA = 900
PATIENTS = ("sub-isles1", "sub-isles9")
#: Heads that are cut down to clinical forms. The last has thick slices.
HEADS = ("sub-trio", "sub-elition", "sub-galan_acq-ortho", "sub-decubitus")
OVER: list[str] = []


@dataclass(frozen=True)
class Result:
    """One scan's run: its input, its mask and any lesion, and each step's series in order."""

    record: ProcessingRecord
    raw: Scan
    mask: np.ndarray
    lesion: np.ndarray | None
    steps: dict[str, Scan]
    #: The slices that were replaced in any volume.
    replaced: set[int]


def processed(dataset: Path, lesions: Path | None = None) -> Iterator[Result]:
    """The app is not told of a planted lesion, as it would not be at the bedside."""
    out, work = ROOT / "out" / dataset.name, ROOT / "work" / dataset.name
    with redirect_stdout(sys.stderr):
        run_app([dataset, out, "participant", "--fod-model", "none", "--work-dir", work])
    for image in sorted(dataset.glob("sub-*/dwi/*_dwi.nii.gz")):
        name = image.name.removesuffix("_dwi.nii.gz")
        record = ProcessingRecord.load(names.record_path(out, name))
        if record.failure:
            OVER.append(f"{name} failed: {record.failure}")
            continue
        paths = sorted((work / name).glob("*/*/*/scan.arrays"), key=lambda p: p.stat().st_mtime)
        drawn = lesions and lesions / f"{name}_label-lesion_mask.nii.gz"
        table = out / image.parent.relative_to(dataset) / names.VOLUME_TABLE.of(name)
        lost = pd.read_csv(table, sep="\t", dtype=str).replaced.dropna()
        as_it_is = dataset.name == "stroke"
        yield Result(
            record,
            clinical.stroke(data_folder(), name)[0] if as_it_is else read_scan(image),
            load_mask(next((work / name).glob("*/*/brain_mask/mask.arrays"))),
            read_image(drawn)[0] > 0 if drawn and drawn.exists() else None,
            {path.parent.name: load_scan(path) for path in paths},
            {int(index) for cell in lost for index in cell.split(",")},
        )


def changes(before, after, result: Result, with_fluid=False, spared=()) -> dict[str, float]:
    """The `LIMITS`' shares between two maps (X, Y, Z). ``spared`` slices are not counted.

    Where a slice is half fluid, its median leaps between tissue's and fluid's at the least blur.
    Tissue is told from both maps alike, so that neither's noise chooses it.
    """
    grid, brain = result.raw.grid, result.mask & (before > 0) & (after > 0)
    both = ndimage.gaussian_filter((before + after) * brain, 2 / grid.voxel_size)
    both /= ndimage.gaussian_filter(brain * 1.0, 2 / grid.voxel_size).clip(1e-6)
    tissue = brain & (with_fluid | (both < 1.4 * np.median(both[brain])))
    axis = slice_axis(grid, {})
    planes = zip(*(np.moveaxis(each, axis, 0) for each in (before, after, tissue)), strict=True)
    slices = [
        np.median(new[inside]) / np.median(old[inside]) - 1
        for index, (old, new, inside) in enumerate(planes)
        if inside.sum() * grid.voxel_volume / grid.voxel_size[axis]
        >= LEAST_AREA * (not with_fluid)
        and inside.any()
        and index not in spared
    ]
    found = {
        "Tissue": np.median(after[tissue]) / np.median(before[tissue]) - 1,
        "Worst slice": max(slices, key=abs),
    }
    if result.lesion is not None:
        inside = result.lesion & brain
        found["Lesion"] = after[inside].mean() / before[inside].mean() - 1
    return found


def adc_of(scan: Scan, result: Result) -> np.ndarray:
    """On the acquired grid. What DiffSR sharpened is blurred again, as the scanner would."""
    if not scan.grid.matches(grid := result.raw.grid):
        if any(choice["method"] == "diffsr" for choice in result.record.choices):
            data = as_acquired(scan.data, scan.grid, grid)
        else:
            data = resample(scan.data, scan.grid, grid, 3)
        scan = Scan(data.clip(0), grid.affine, scan.gradients)
    return fit_adc(scan, result.mask)[0]


def _built(name: str, scans: Callable[[], Iterator[tuple[str, Scan, np.ndarray | None]]], tesla=3):
    """A dataset in the cache, and the folder of its lesions."""
    root = ROOT / "bids" / name
    if not (root / "lesions").exists():
        made = list(scans())
        for subject, scan, _ in made:
            add_scan(root, subject, scan, sidecar={"MagneticFieldStrength": tesla})
        (root / "lesions").mkdir()
        for subject, scan, lesion in made:
            if lesion is not None:
                path = root / "lesions" / f"{subject}_label-lesion_mask.nii.gz"
                write_image(path, lesion, scan.affine)
    return root, root / "lesions"


@cache
def _head(name: str) -> tuple[Scan, np.ndarray]:
    scan = read_scan(real_scan(name))
    return scan, brain_mask(scan)


def _forms(form: Callable[[Scan, np.ndarray], Scan]):
    """Each head with a large infarct, in one clinical form."""

    def scans():
        for name in HEADS:
            scan, lesion = clinical.with_infarct(*_head(name))
            yield name, form(scan, _head(name)[1]), lesion

    return scans


def _low_field():
    head = whole_head(truth(), low_field_contrast())
    sound = replace(TYPICAL, motion=0, direction_gain=0)
    for name, table, voxel in (
        ("research", protocols.ulf_gradients(), protocols.RESEARCH_VOXEL),
        ("three", protocols.clinical_gradients(3), protocols.CLINICAL_VOXEL),
        ("one", protocols.clinical_gradients(1), protocols.CLINICAL_VOXEL),
    ):
        made = acquire(head, sound, 0, table, protocols.isocentre_grid(voxel))
        yield f"sub-{name}", *clinical.with_infarct(made.scan, made.mask)


def _patients() -> dict[str, tuple[Path, Path]]:
    data, lesions = data_folder(), data_folder() / "stroke/derivatives/lesions"
    with_b0 = _built("b0", lambda: ((n, clinical.stroke(data, n)[0], None) for n in PATIENTS))
    return {"as it is": (data / "stroke", lesions), "with a computed b0": (with_b0[0], lesions)}


def _datasets() -> dict[str, tuple[Path, Path | None]]:
    data = data_folder()
    return {
        "Real, 3 T": (data / "scans", None),
        "Real, 3 T, an opposite pair": (data / "epi", None),
        "Real, 55 mT": (data / "ulf55", None),
        **{f"Real stroke, {form}": folders for form, folders in _patients().items()},
        "Infarct": _built("infarct", _forms(lambda scan, _: scan)),
        "Infarct, stripped": _built(
            "stripped", _forms(lambda scan, mask: scan.with_data(scan.data * mask[..., None]))
        ),
        "Infarct, 3 directions": _built(
            "three", _forms(lambda s, _: clinical.few_directions(s, 3))
        ),
        "Infarct, 1 direction": _built("one", _forms(lambda s, _: clinical.few_directions(s, 1))),
        "Infarct, trace": _built("trace", _forms(lambda s, _: clinical.trace_image(s))),
        "Infarct, simulated 64 mT": _built("ulf", _low_field, 0.064),
    }


def _percent(share: float | None) -> str:
    return "" if share is None else f"{share:+.1%}".replace("-0.0", "+0.0")


def stroke() -> Iterator[dict[str, str]]:
    """The finished ADC map against the scanner's own, in every slice and with the fluid."""
    for form, folders in _patients().items():
        for result in processed(*folders):
            name, out = result.record.scan, ROOT / "out" / folders[0].name
            ours = read_image(
                out / name / "dwi" / names.MODEL_MAP.of(name, model="adc", param="adc")
            )
            found = changes(
                clinical.stroke(data_folder(), name)[1], ours[0], result, with_fluid=True
            )
            yield {
                "Patient": f"{name}, {form}",
                "Verdict": verdict(result.record),
                "Warnings": str(len(result.record.warnings)),
                "Slices replaced": str(result.record.quality["slices_replaced"]),
                "Worst slice": _percent(found["Worst slice"]),
                "Lesion": _percent(found.get("Lesion")),
            }


def steps() -> Iterator[dict[str, str]]:
    """For each kind of scan, the largest change by each step that changed anything."""
    for label, folders in _datasets().items():
        by_step, count, replaced = defaultdict(list), 0, 0
        for result in processed(*folders):
            before, count = adc_of(result.raw, result), count + 1
            replaced += result.record.quality["slices_replaced"]
            for step, scan in result.steps.items():
                after = adc_of(scan, result)
                spared = result.replaced if step == "outliers" else ()
                by_step[step].append(found := changes(before, after, result, spared=spared))
                print(
                    label,
                    result.record.scan,
                    step,
                    *map(_percent, found.values()),
                    file=sys.stderr,
                )
                before = after
        row = {"Scans": f"{label}: {count}", "Slices replaced": str(replaced)}
        rows = [row | cells for step in by_step if (cells := _judged(label, step, by_step[step]))]
        yield from rows or [row | {"Step": "None changes it"} | dict.fromkeys(LIMITS, "")]


def _judged(label: str, step: str, found: list[dict[str, float]]) -> dict[str, str] | None:
    worst = {
        part: max((each[part] for each in found if part in each), key=abs, default=None)
        for part in LIMITS
    }
    if all(abs(share or 0) < 0.0005 for share in worst.values()):
        return None
    over = [part for part, limit in LIMITS.items() if abs(worst[part] or 0) > limit]
    OVER.extend(
        f"{label}: {step} is over the limit ({part.lower()})"
        for part in over
        if abs(worst[part]) > KNOWN.get((step, part), 0)
    )
    return {"Step": step} | {
        part: _percent(share) + " (over)" * (part in over) for part, share in worst.items()
    }


def series() -> Iterator[dict[str, str]]:
    """A gain planted in the second half of a series, each half of which has a b0 of its own."""
    head = high_field_head(SUBJECT)
    table = Gradients.joined([protocols.shell_gradients(20, b) for b in (1000, 2000)])
    made = acquire(head, Effects(snr=30, motion=0.5), 0, table, protocols.ulf_grid(head, 3.0))
    cases = {
        "Real, one shell twice": _head(SUBJECT),
        "Simulated, two shells": (made.scan, made.mask),
    }
    for (label, (clean, mask)), gain in product(cases.items(), (1, 1.03, 1.25, 0.5)):
        scan = clean.with_data(clean.data * np.where(np.arange(42) < 21, 1, gain).astype("f4"))
        files = [SeriesFiles.beside(store(scan, ROOT / "series.nii"))]
        found = read_screened(files, AS_STORED, True)[0]
        true, before, after = (
            np.median(fit_tensor(s, mask).md[mask]) for s in (clean, scan, found)
        )
        yield {
            "Series": label,
            "Gain of the second half": f"{gain:g}",
            "Scaled": "no" if np.array_equal(found.data, scan.data) else "yes",
            "MD as stored": _percent(before / true - 1),
            "MD as processed": _percent(after / true - 1),
        }


TABLES = {"stroke": stroke, "steps": steps, "series": series}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ScanWarning)
    for table in sys.argv[1:] or TABLES:
        print_table(list(TABLES[table]()))
    sys.exit("\n".join(OVER) or 0)
