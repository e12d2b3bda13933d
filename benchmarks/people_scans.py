"""The scans of the people test, and the app's default steps from a scan to its tract table.

The steps run in this process, and each result is cached, so that a stopped benchmark resumes.
`benchmarks.people app` holds them to the app itself.
"""

import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TypeVar

import numpy as np
import pandas as pd

from benchmarks.ulf_test import CACHE, high_field_head
from testbed.people import Person, random_person
from ulfdmri import brain_mask, fit_fod, fit_tensor, super_resolve
from ulfdmri.algorithms.bias.methods import BIAS
from ulfdmri.algorithms.calibration.cohort import self_calibration
from ulfdmri.algorithms.calibration.heads import HeadReading
from ulfdmri.algorithms.calibration.model import Calibration
from ulfdmri.algorithms.dwi.fluid import Fluid
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.measures import ScalarMaps
from ulfdmri.algorithms.dwi.noise import noise_density
from ulfdmri.algorithms.dwi.sampling import regrid_mask
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.tensor import Tensor
from ulfdmri.algorithms.preprocess.methods import DENOISING, UNRINGING
from ulfdmri.algorithms.preprocess.motion.methods import MOTION
from ulfdmri.algorithms.registration.atlas import load_atlas
from ulfdmri.algorithms.registration.registration import register_template
from ulfdmri.algorithms.registration.transform import TemplateTransform
from ulfdmri.algorithms.simulate.effects import TYPICAL, Effects
from ulfdmri.algorithms.simulate.heads import Head, PlacedHead, brain_centre
from ulfdmri.algorithms.simulate.low_field import low_field_real_brain, whole_head
from ulfdmri.algorithms.simulate.protocols import isocentre_grid, shell_gradients
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast
from ulfdmri.algorithms.simulate.scanner import acquire
from ulfdmri.algorithms.superres.methods import NEAR_RESOLUTION
from ulfdmri.algorithms.tracts.bundles import Bundle, tracked_bundles
from ulfdmri.algorithms.tracts.definitions import load_definitions
from ulfdmri.algorithms.tracts.field import fibre_field
from ulfdmri.algorithms.tracts.measures import tract_profiles, tract_table
from ulfdmri.algorithms.tracts.placement import with_maps
from ulfdmri.algorithms.tracts.selection import voxel_indices
from ulfdmri.algorithms.tracts.tracker import probabilistic
from ulfdmri.algorithms.tracts.uncertainty import Variability, standard_errors

Value = TypeVar("Value")

FOLDER = CACHE / "people"
#: A scanner is named by its SNR at 64 mT, or by one of these.
HIGH_FIELD, SELF_CALIBRATED, UNSHADED = "3 T", "12, self-calibrated", "12, without shading"
#: The SD in mm, on each axis, of a head's distance from the isocentre.
OFF_CENTRE = 3.0


@dataclass(frozen=True, eq=False)
class Corrected:
    """A ``scan`` that was divided by its ``bias``, and its ``raw`` series if it was denoised."""

    scan: Scan
    mask: np.ndarray
    template: TemplateTransform
    raw: Scan | None = None
    bias: np.ndarray | None = None


def cached(name: str, make: Callable[[], Value]) -> Value:
    path = FOLDER / f"{name}.pickle"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".partial")
        unfinished.write_bytes(pickle.dumps(make()))
        unfinished.replace(path)
    return pickle.loads(path.read_bytes())


@cache
def original() -> Person:
    """The real head at 3 T, with the tracts that are tracked in it at 2 mm without noise."""

    def make() -> Person:
        head = high_field_head("sub-trio2mm")
        head = replace(head, grid=head.grid.shifted(-brain_centre(head)))
        grid, mask, tensor, table = head.grid, head.mask, head.tensor, shell_gradients(30, 1000)
        scan = Scan(head.signal(table), grid.affine, table)
        densities = [
            np.bincount(voxel_indices(np.concatenate(bundle.streamlines), grid), None, mask.size)
            for bundle in tracked(scan, mask, tensor, register_template(scan, mask))
        ]
        return Person(head, np.stack(densities, -1, dtype=np.float32)[mask.ravel()])

    return cached("original", make)


def person(seed: int, low_field: bool = True) -> Person:
    """As a perfect scanner would measure them, in the contrast of 64 mT or of 3 T."""

    def make() -> Person:
        first = original()
        if low_field:
            # The contrast comes first, so that a person's FA leaves no trace in their b0.
            first = replace(first, head=low_field_real_brain(first.head, low_field_contrast()))
        return random_person(first, seed)

    return cached(f"person_{seed}_{'low' if low_field else 'high'}", make)


def position(seed: int, visit: int) -> np.ndarray:
    """Where the middle of a person's brain lies in the magnet, in mm."""
    return np.random.default_rng([seed, visit, 1]).normal(0, OFF_CENTRE, 3)


def scan_of(brain: Head, seed: int, scanner: float | str, visit: int = 0) -> Scan:
    """One visit to the one scanner, with its own place, noise and motion."""
    if scanner == HIGH_FIELD:
        effects = Effects(snr=30, common_gain=0.15, motion=0.5, eddy_currents=0.5, magnet=0)
        head, table, grid = brain, shell_gradients(20, 1000), isocentre_grid(2.25)
    else:
        unshaded = replace(TYPICAL, direction_gain=0, common_gain=0)
        effects = unshaded if scanner == UNSHADED else replace(TYPICAL, snr=float(scanner))
        head, table, grid = whole_head(brain, low_field_contrast(), seed), None, isocentre_grid()
    own_seed = 10**6 * visit + 10**3 * int(effects.snr) + seed
    placed = PlacedHead.at(head, position(seed, visit))
    return acquire(placed, effects, own_seed, table, grid).scan


def corrected(
    raw: Scan, low_field: bool = True, calibration: Calibration | None = None
) -> Corrected:
    """What the app's defaults do up to the end of the bias stage."""
    scan, mask = raw, brain_mask(raw)
    if not low_field:
        scan = UNRINGING.methods["subvoxel"](DENOISING.methods["mppca"](scan, mask), 2)
    motion = MOTION.methods["nonlinear" if low_field else "affine"](scan, mask)
    if calibration:
        scan = calibration.removed_from(scan, mask, motion.voxel_maps)
    scan = motion.apply(scan)
    mask = brain_mask(scan)
    template = register_template(scan, mask)
    bias = BIAS.methods["beta-dsw" if low_field else "n4"](scan, mask, template, None)
    scan = scan.with_data(scan.data / bias)
    return Corrected(scan, mask, template, None if low_field else raw, bias)


def visit_name(seed: int, scanner: float | str, visit: int = 0) -> str:
    return f"{scanner}_{seed}_{visit}".replace(" ", "")


def raw_visit(seed: int, scanner: float | str, visit: int = 0) -> Scan:
    def make() -> Scan:
        return scan_of(person(seed, scanner != HIGH_FIELD).head, seed, scanner, visit)

    return cached(f"raw_{visit_name(seed, scanner, visit)}", make)


def calibrated_on(scans: Mapping[str, Callable[[], Scan]]) -> Calibration:
    """As ``self-calibrate`` fits it, to scans by the names under which their readings are kept."""
    atlas, first = load_atlas(), next(iter(scans.values()))()
    people = {
        name: [cached(f"reading_{name}", lambda make=make: HeadReading.of_raw(make(), atlas))]
        for name, make in scans.items()
    }
    table = first.gradients[~first.gradients.is_b0]
    return self_calibration(people, atlas, table, first.grid.voxel_size, {})


@cache
def cohort_calibration(people: int = 10) -> Calibration:
    """From the first people of the test, at SNR 12."""
    return calibrated_on({f"12_{n}": partial(raw_visit, n, 12) for n in range(people)})


def visit_of(seed: int, scanner: float | str, visit: int = 0) -> Corrected:
    def make() -> Corrected:
        low_field = scanner != HIGH_FIELD
        if scanner == SELF_CALIBRATED:
            return corrected(raw_visit(seed, 12, visit), calibration=cohort_calibration())
        return corrected(raw_visit(seed, scanner, visit), low_field)

    return cached(f"corrected_{visit_name(seed, scanner, visit)}", make)


def finest_tensor(name: str, found: Corrected) -> tuple[Tensor, Grid]:
    """On the fine grid, unless the scan's own is near that."""
    scan, mask = found.scan, found.mask
    if scan.grid.voxel_size.max() <= NEAR_RESOLUTION * 2:
        return fit_tensor(scan, mask), scan.grid

    def make() -> tuple[Tensor, Grid]:
        fine = super_resolve(scan, mask)
        return fit_tensor(fine, regrid_mask(mask, scan.grid, fine.grid)), fine.grid

    return cached(f"fine_{name}", make)


def tracked(
    scan: Scan, mask: np.ndarray, tensor: Tensor, template: TemplateTransform
) -> list[Bundle]:
    fod = fit_fod(scan, mask).wm
    field = fibre_field(fod, scan.grid, mask, tensor.fa, tensor.md, tensor.s0)
    return tracked_bundles(probabilistic(field), load_definitions(), template.to_template)


def in_maps(found: Corrected, tensor: Tensor, grid: Grid) -> pd.DataFrame:
    """The tract table's means and standard errors, which need no streamline."""
    untracked = [Bundle(definition) for definition in load_definitions()]
    maps, fluid = ScalarMaps.of_tensor(tensor, grid), Fluid.of(found.scan, found.mask)
    bundles = with_maps(untracked, maps, load_atlas(), found.template, fluid)
    return _measured(bundles, found, tensor, grid)


def in_streamlines(found: Corrected, tensor: Tensor, grid: Grid) -> pd.DataFrame:
    """The table that an atlas without population maps gives, from the scan's finest tensors."""
    scan = Scan(tensor.predict(found.scan.gradients), grid.affine, found.scan.gradients)
    return _measured(tracked(scan, tensor.s0 > 0, tensor, found.template), found, tensor, grid)


def _measured(bundles: list[Bundle], found: Corrected, tensor: Tensor, grid: Grid) -> pd.DataFrame:
    finest = ScalarMaps.of_tensor(tensor, grid)
    acquired = ScalarMaps.of_tensor(fit_tensor(found.scan, found.mask), found.scan.grid)
    noise = noise_density(found.raw or found.scan, found.mask)
    variability = Variability.of(found.scan, noise, found.bias)
    table = pd.DataFrame(tract_table(bundles, finest, acquired))
    table[["fa_se", "md_se"]] = [standard_errors(each, finest, variability) for each in bundles]
    profiles = np.reshape(
        [node["fa"] for node in tract_profiles(bundles, finest)], (len(table), -1)
    )
    return table.assign(fa_profile=list(profiles))
