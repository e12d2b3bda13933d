"""The patient test: does shape read as disease? Name tables to print only those.

shapes: the change in the tracts when only the shape changes. peers: other registrations.
studies: groups that differ only in their ventricles. volumes: of the ventricles.
"""

import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial

import numpy as np
import pandas as pd

from benchmarks import people_scans as scans
from benchmarks.common import dice, print_table
from benchmarks.people_scans import cached
from testbed.patients import pushed, random_patient
from ulfdmri import ScanWarning, brain_mask, fit_adc, fit_tensor
from ulfdmri.algorithms.dwi.fluid import Fluid
from ulfdmri.algorithms.dwi.grids import Grid, unmask
from ulfdmri.algorithms.dwi.measures import ScalarMaps
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.preprocess.motion.methods import MOTION
from ulfdmri.algorithms.regions.tissues import ventricle_regions
from ulfdmri.algorithms.registration.atlas import load_atlas
from ulfdmri.algorithms.registration.contrast import TISSUE, Contrast, at_atlas_resolution
from ulfdmri.algorithms.registration.registration import register_template
from ulfdmri.algorithms.registration.transform import TemplateTransform
from ulfdmri.algorithms.registration.warp import find_warp
from ulfdmri.algorithms.simulate import protocols
from ulfdmri.algorithms.simulate.effects import TYPICAL
from ulfdmri.algorithms.simulate.heads import PlacedHead, TensorHead
from ulfdmri.algorithms.simulate.low_field import low_field_real_brain, whole_head
from ulfdmri.algorithms.simulate.patients import Condition, Patient
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast
from ulfdmri.algorithms.simulate.scanner import Simulation, acquire
from ulfdmri.algorithms.statistics.rank_tests import benjamini_hochberg, rank_sum
from ulfdmri.algorithms.tracts.bundles import Bundle
from ulfdmri.algorithms.tracts.definitions import load_definitions
from ulfdmri.algorithms.tracts.placement import with_maps

Rows = Iterator[dict[str, object]]

PEOPLE, STUDY = range(3), range(20)
PLAIN, DEMENTIA = "Plain", "Ventricles of 70 ml"
SHAPES: dict[str, Callable[[Patient], Patient]] = {
    PLAIN: lambda patient: patient,
    **{f"Ventricles of {ml} ml": Condition(ml).given_to for ml in (30, 70, 130, 200, 250)},
    "70 ml, by another law": partial(pushed, millilitres=70),
    "200 ml, by another law": partial(pushed, millilitres=200),
    "70 ml, wide sulci and wet walls": Condition(70, atrophy=120, wetness=0.6).given_to,
}
LABELS = [definition.label for definition in load_definitions()]


@dataclass(frozen=True, eq=False)
class Visit:
    """A corrected scan, with the truth: its mask, its ventricles' ml, and its patient's ``shift``.

    ``tracts`` (V, tracts) are the true ones at the world ``points`` (V, 3).
    """

    found: scans.Corrected
    mask: np.ndarray
    ventricles: float
    grid: Grid
    shift: np.ndarray
    points: np.ndarray
    tracts: np.ndarray


@cache
def original() -> tuple[TensorHead, np.ndarray]:
    """The people test's head at 64 mT, and its voxels' places (X, Y, Z, 3) in the template."""

    def make() -> tuple[TensorHead, np.ndarray]:
        head, table = scans.original().head, protocols.shell_gradients(30, 1000)
        template = register_template(Scan(head.signal(table), head.grid.affine, table), head.mask)
        low = low_field_real_brain(head, low_field_contrast())
        return low, template.to_template(head.grid.points()).astype(np.float32)

    return cached("patients_original", make)


def scanned(patient: Patient, seed: int, clinical: bool) -> Simulation:
    """The skull's place, the motion and the noise depend on the seed alone."""
    head = whole_head(patient, low_field_contrast(), seed)
    head = PlacedHead(head, head.grid.shifted(scans.position(seed, 0)))
    table = protocols.clinical_gradients() if clinical else None
    voxel = protocols.CLINICAL_VOXEL if clinical else protocols.RESEARCH_VOXEL
    return acquire(head, TYPICAL, 36_000 + seed, table, protocols.isocentre_grid(voxel))


@lru_cache(1)
def _patient(seed: int, shape: str) -> Patient:
    return SHAPES[shape](random_patient(*original(), seed))


def _name(seed: int, shape: str, clinical: bool) -> str:
    return f"patient_{seed}_{''.join(filter(str.isalnum, shape))}_{clinical:d}"


def visit_of(seed: int, shape: str, clinical: bool) -> Visit:
    def make() -> Visit:
        patient, first = _patient(seed, shape), scans.original()
        simulation = scanned(patient, seed, clinical)
        if clinical:
            # N4 changes no ADC.
            raw = simulation.scan
            scan = MOTION.methods["nonlinear"](raw, brain_mask(raw)).apply(raw)
            found = scans.Corrected(scan, mask := brain_mask(scan), register_template(scan, mask))
        else:
            found = scans.corrected(simulation.scan)
        grid = patient.grid.shifted(scans.position(seed, 0))
        sources = (
            grid.points()[patient.mask] - scans.position(seed, 0) + patient.shift[patient.mask]
        )
        tracts = sample(unmask(first.tracts, first.head.mask), first.head.grid, sources)
        tracts *= 1 - patient.images["fluid"][patient.mask, None]
        used = tracts.any(axis=1)
        truth = grid, patient.shift.astype("f2"), grid.points()[patient.mask][used], tracts[used]
        return Visit(found, simulation.mask, patient.millilitres("ventricles"), *truth)

    return cached(_name(seed, shape, clinical), make)


def table_of(seed: int, shape: str, clinical: bool) -> pd.DataFrame:
    """Each tract's measures as the app reads them, and its maps read in the true places."""
    name = _name(seed, shape, clinical)

    def make() -> pd.DataFrame:
        visit = visit_of(seed, shape, clinical)
        scan, mask = visit.found.scan, visit.found.mask
        acquired = maps = ScalarMaps({"adc": fit_adc(scan, mask)}, mask, scan.grid)
        if not clinical:
            maps = ScalarMaps.of_tensor(*scans.finest_tensor(name, visit.found))
            acquired = ScalarMaps.of_tensor(fit_tensor(scan, mask), scan.grid)
        untracked, fluid = list(map(Bundle, load_definitions())), Fluid.of(scan, mask)
        placed = with_maps(untracked, maps, load_atlas(), visit.found.template, fluid)
        parts = {
            ending: [each.means(b.map.points, b.map.density[None])[0] for b in placed]
            for ending, each in (("", maps), ("_acquired", acquired))
        }
        parts["_true"] = maps.means(visit.points, visit.tracts.T)
        tables = [
            pd.DataFrame(v, LABELS, list(maps.images)).add_suffix(k) for k, v in parts.items()
        ]
        return pd.concat(tables, axis=1)

    return cached(f"table_{name}", make)


def _change(before: str, after: str, column: str) -> str:
    """The mean absolute change from one shape to another, over people and tracts."""
    tables = partial(table_of, clinical=column.startswith("adc"))
    ratios = [tables(seed, after)[column] / tables(seed, before)[column] for seed in PEOPLE]
    return f"{np.nanmean(np.abs(np.array(ratios) - 1)):.1%}"


def shapes() -> Rows:
    pairs = {
        "From 30 to 70 ml": ("Ventricles of 30 ml", DEMENTIA),
        "From 15 to 70 ml": (PLAIN, DEMENTIA),
        "From 15 to 200 ml": (PLAIN, "Ventricles of 200 ml"),
        "To 70 ml, by another law": (PLAIN, "70 ml, by another law"),
        "To 200 ml, by another law": (PLAIN, "200 ml, by another law"),
    }
    for shape, pair in pairs.items():
        row: dict[str, object] = {"Shape": shape}
        for label, name in (("FA", "fa"), ("MD", "md"), ("Clinical ADC", "adc")):
            row[label] = f"{_change(*pair, name)} ({_change(*pair, name + '_true')})"
        yield row | {"FA, acquired grid": _change(*pair, "fa_acquired")}


def studies(count: int = 500) -> Rows:
    """Each study gives the large ventricles to a random half of the same twenty people."""
    rng = np.random.default_rng(0)
    for column in ("fa", "fa_acquired", "fa_true", "md", "adc"):
        plain, grown = (
            np.array([table_of(seed, shape, column == "adc")[column] for seed in STUDY])
            for shape in (PLAIN, DEMENTIA)
        )
        rates = []
        for values in (grown, plain):
            found = []
            for ill in (rng.permutation(len(STUDY)) < len(STUDY) / 2 for _ in range(count)):
                tracts = np.where(ill[:, None], values, plain).T
                found.append(benjamini_hochberg(np.array([rank_sum(t, ill)["p"] for t in tracts])))
            others = pd.DataFrame(np.array(found) < 0.05, columns=LABELS).filter(
                regex="^(?!Fornix)"
            )
            rates.append(others)
        change = pd.Series(np.nanmean(grown / plain - 1, axis=0), LABELS)[rates[0].columns]
        worst = change.abs().idxmax()
        yield {
            "Measure": f"`{column}`".replace("`fa_true`", "`fa`, in the true places"),
            "Studies with any finding": f"{rates[0].any(axis=1).mean():.0%}",
            "Null: no one is changed": f"{rates[1].any(axis=1).mean():.0%}",
            "Most often found": f"{rates[0].mean().idxmax()}, {rates[0].mean().max():.0%}",
            "Largest mean change": f"{worst}, {change[worst]:+.1%}",
        }


def volumes() -> Rows:
    for shape in (name for name in SHAPES if "law" not in name):
        row: dict[str, object] = {"Shape": shape}
        for label, clinical in (("Research", False), ("Clinical", True)):
            visits = [visit_of(seed, shape, clinical) for seed in PEOPLE]
            errors = [_millilitres(visit.found) / visit.ventricles - 1 for visit in visits]
            row["True ml"] = f"{np.mean([visit.ventricles for visit in visits]):.0f}"
            row[label] = f"{min(errors):+.0%} to {max(errors):+.0%}"
        overlap = min(dice(visit.found.mask, visit.mask) for visit in visits)
        yield row | {"Least mask Dice, clinical": f"{overlap:.3f}"}


def _millilitres(found: scans.Corrected) -> float:
    regions = ventricle_regions(Fluid.of(found.scan, found.mask), found.mask, found.template)
    return sum(region.volume for region in regions) / 1000


def peers(seed: int = 0) -> Rows:
    """How far the atlas's tracts land from the tissue on which they lie in the plain head."""
    maps = load_atlas().bundles.values()
    points = np.concatenate(
        [each.points[each.density > 0.3 * each.density.max()] for each in maps]
    )
    methods = {"Ours": _ours, "The warp alone": _warp_alone, "ANTs SyN": _syn}
    for label, clinical in (("Research", False), ("Clinical", True)):

        def landed(method: Callable, shape: str, clinical: bool = clinical) -> np.ndarray:
            visit = visit_of(seed, shape, clinical)
            found = method(visit.found, points)
            return found + sample(visit.shift.astype("f4"), visit.grid, found)

        plain = {name: landed(method, PLAIN) for name, method in methods.items()}
        for shape in (DEMENTIA, "Ventricles of 200 ml", "200 ml, by another law"):
            row: dict[str, object] = {"Protocol": label, "Shape": shape}
            for name, method in methods.items():
                misses = np.linalg.norm(landed(method, shape) - plain[name], axis=1)
                row[name] = f"{misses.mean():.1f} mm"
            yield row


def _ours(found: scans.Corrected, points: np.ndarray) -> np.ndarray:
    return found.template.to_scan(points)


def _contrasts(found: scans.Corrected) -> tuple[Contrast, Contrast]:
    own = Contrast.of_scan(*at_atlas_resolution(found.scan, found.mask))
    return own, Contrast.of_atlas(load_atlas())


def _warp_alone(found: scans.Corrected, points: np.ndarray) -> np.ndarray:
    affine = found.template.affine
    return TemplateTransform(affine, *find_warp(*_contrasts(found), affine), 1).to_scan(points)


def _syn(found: scans.Corrected, points: np.ndarray) -> np.ndarray:
    """From our affine, on our images of tissue and FA, with more iterations than its default."""
    import ants

    own, atlas = _contrasts(found)
    own = replace(own, grid=Grid(own.grid.shape, found.template.affine @ own.grid.affine))

    def image(contrast: Contrast, channel: int) -> ants.ANTsImage:
        points = atlas.grid.points()
        data, grid = sample(contrast.images[..., channel], contrast.grid, points), atlas.grid
        axes = grid.affine[:3, :3] / grid.voxel_size
        return ants.from_numpy(data, list(grid.affine[:3, 3]), list(grid.voxel_size), axes)

    with tempfile.TemporaryDirectory() as folder:
        fa = [("MeanSquares", image(atlas, 2), image(own, 2), 1, 0)]
        result = ants.registration(
            image(atlas, TISSUE),
            image(own, TISSUE),
            "SyNOnly",
            initial_transform="identity",
            syn_metric="MeanSquares",
            reg_iterations=(100, 70, 30),
            multivariate_extras=fa if found.scan.gradients.determines_tensor else None,
            outprefix=f"{folder}/",
        )
        table = pd.DataFrame(points, columns=list("xyz"))
        moved = ants.apply_transforms_to_points(3, table, result["fwdtransforms"]).to_numpy()
    back = np.linalg.inv(found.template.affine)
    return moved @ back[:3, :3].T + back[:3, 3]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ScanWarning)
    for table in (shapes, volumes, studies, peers):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print_table(table())
