"""Phantom calibration and the region table, on real liquids and simulated 64 mT scanners.

``python -m benchmarks.calibration [bottles] [ice] [phantoms] [scanners] [clinical]``. The head is
that of the 64 mT test. The last two tables run the app, and the others the calibration alone.
"""

import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

from benchmarks.common import data_folder, print_table, timed
from benchmarks.ulf_test import affected, truth
from testbed import liquid_phantom as liquids
from testbed.liquid_phantom import TISSUE_LIKE, WATER, ball, fit_calibration
from testbed.oblique_phantom import add_scan
from ulfdmri import read_scan, run_tool
from ulfdmri.algorithms.calibration.fitting import read_phantoms
from ulfdmri.algorithms.calibration.model import Calibration
from ulfdmri.algorithms.calibration.phantom import Phantom
from ulfdmri.algorithms.calibration.trial import held_out
from ulfdmri.algorithms.dwi.adc import fit_adc
from ulfdmri.algorithms.dwi.fluid import Fluid
from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.measures import ScalarMaps
from ulfdmri.algorithms.dwi.sampling import resample_mask
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.regions.table import Region, region_table
from ulfdmri.algorithms.regions.tissues import tissue_regions
from ulfdmri.algorithms.registration.atlas import load_atlas
from ulfdmri.algorithms.registration.registration import register_template
from ulfdmri.algorithms.simulate import protocols
from ulfdmri.algorithms.simulate.effects import TYPICAL, Effects
from ulfdmri.algorithms.simulate.heads import PlacedHead
from ulfdmri.algorithms.simulate.low_field import whole_head
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast
from ulfdmri.algorithms.simulate.scanner import Simulation, acquire
from ulfdmri.algorithms.tracts.bundles import Bundle
from ulfdmri.algorithms.tracts.definitions import load_definitions
from ulfdmri.algorithms.tracts.placement import with_maps
from ulfdmri.pipeline.cli.app import main

FAULTY = replace(TYPICAL, shared_gain=0.12, b_error=0.1)
FAULTLESS = replace(TYPICAL, direction_gain=0, common_gain=0)
OFFSETS = ([0, 0, 0], [15, 0, 0], [0, -10.6, 10.6])
RESEARCH = protocols.ulf_gradients(), protocols.isocentre_grid()
CLINICAL = protocols.clinical_gradients(), protocols.isocentre_grid(protocols.CLINICAL_VOXEL)
Setting = tuple[Gradients, Grid]


@cache
def _phantom(effects: Effects, diffusivity: float, setting: Setting) -> Phantom:
    scan = acquire(
        ball(diffusivity), replace(effects, motion=0), round(1e5 * diffusivity), *setting
    ).scan
    return Phantom(Path("phantom"), scan, diffusivity, {})


def _calibration(
    effects: Effects, *diffusivities: float, setting: Setting = RESEARCH
) -> Calibration:
    return fit_calibration([_phantom(effects, each, setting) for each in diffusivities])


@cache
def _head(disease: str | None = None):
    return whole_head(truth(disease), low_field_contrast())


@cache
def _scanned(
    effects: Effects, place: int, disease: str | None = None, setting: Setting = RESEARCH
) -> Simulation:
    return acquire(
        PlacedHead.at(_head(disease), np.array(OFFSETS[place])), effects, place, *setting
    )


def _md(
    effects: Effects,
    place: int,
    region: np.ndarray,
    calibration: Calibration | None,
    disease: str | None = None,
) -> float:
    made = _scanned(replace(effects, motion=0), place, disease)
    scan, still = made.scan, np.tile(np.eye(4), (12, 1, 1))
    scan = calibration.removed_from(scan, made.mask, still) if calibration else scan
    inside = resample_mask(region, truth().grid.shifted(np.array(OFFSETS[place])), scan.grid)
    return float(fit_tensor(scan, inside).md[inside].mean())


def phantoms() -> Iterator[dict[str, str]]:
    """Against a faultless scan without noise, on three magnets and in three places each."""
    white, lesion, perfect = (
        truth().white_matter,
        affected("lesion"),
        replace(FAULTLESS, snr=np.inf),
    )
    around = (
        ndimage.binary_dilation(lesion, iterations=4) & ~ndimage.binary_dilation(lesion) & white
    )
    faulty = [replace(FAULTY, magnet=magnet) for magnet in range(3)]
    filled = {
        "None": (),
        "Like tissue": (TISSUE_LIKE,),
        "Water": (WATER,),
        "Both": (TISSUE_LIKE, WATER),
    }
    cases = [(name, faulty, each) for name, each in filled.items()]
    cases += [
        (f"Faultless scanner: {name.lower()}", [FAULTLESS], filled[name])
        for name in ("None", "Like tissue")
    ]

    def changes(effects: Effects, calibration: Calibration | None) -> np.ndarray:
        healthy = _md(effects, 1, white, calibration)
        contrast = [_md(effects, 1, each, calibration, "lesion") for each in (around, lesion)]
        return np.array(
            [_md(effects, 1, white, calibration, "md") - healthy, -np.diff(contrast)[0]]
        )

    for name, scanners, diffusivities in cases:
        errors, kept = [], []
        for effects in scanners:
            calibration = _calibration(effects, *diffusivities) if diffusivities else None
            errors += [
                _md(effects, place, white, calibration) / _md(perfect, place, white, None) - 1
                for place in range(3)
            ]
            kept.append(changes(effects, calibration) / changes(FAULTLESS, None))
        rise, spot = np.min(kept, axis=0)
        yield {
            "Phantom": name,
            "White-matter MD, from": f"{min(errors):+.1%}",
            "to": f"{max(errors):+.1%}",
            "Diffuse rise kept, at least": f"{rise:.0%}",
            "Lesion kept, at least": f"{spot:.0%}",
        }


def _regions(
    scan: Scan, calibration: Calibration | None, *flags: str
) -> tuple[pd.DataFrame, float]:
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        add_scan(root / "bids", scan=scan, sidecar={"MagneticFieldStrength": 0.064})
        if calibration:
            calibration.save(root / "scanner.safetensors")
            flags += ("--calibration", str(root / "scanner.safetensors"))
        status, seconds = timed(main, [root / "bids", root / "out", "participant", *flags])
        assert status == 0
        return pd.read_csv(
            root / "out/sub-01/dwi/sub-01_desc-regions_stats.tsv", sep="\t"
        ), seconds


def _median_and_worst(shares: np.ndarray) -> str:
    return f"{np.nanmedian(shares):.1%}, {np.nanmax(shares):.1%}"


def scanners() -> Iterator[dict[str, str]]:
    """One head on three scanners, whose shared gains are 12%, 0% and −8%."""
    effects = [
        replace(FAULTY, magnet=m, shared_gain=gain) for m, gain in enumerate((0.12, 0, -0.08))
    ]
    for calibrated in (False, True):
        tables = [
            _regions(
                _scanned(each, place).scan,
                _calibration(each, TISSUE_LIKE) if calibrated else None,
                *("--fod-model", "none", "--super-resolution", "none"),
            )[0]
            for place, each in enumerate(effects)
        ]
        md = np.array([table.md for table in tables])
        apart = np.abs(md / md.mean(axis=0) - 1).max(axis=0)
        yield {
            "Three scanners": "Calibrated" if calibrated else "As they are",
            "Furthest from their mean, white and grey matter": f"{apart[:4].max():.1%}",
            "Highest minus lowest there": f"{(np.ptp(md, 0) / md.mean(0))[:4].max():.1%}",
            "Bundles, median and worst": _median_and_worst(apart[4:]),
        }


def _true_adc() -> np.ndarray:
    """The noise-free 2 mm head's, in the regions as a dense 3 T-like scan of it places them."""
    head, atlas = truth(), load_atlas()
    dense, three = (
        Scan(head.signal(table), head.grid.affine, table)
        for table in (protocols.shell_gradients(20, 900), CLINICAL[0])
    )
    template, maps = (
        register_template(dense, head.mask),
        ScalarMaps.of_tensor(head.tensor, head.grid),
    )
    maps = replace(maps, fitted=head.mask)
    fluid = Fluid.of(dense, head.mask)
    regions = tissue_regions(fluid, head.mask, head.grid, atlas, template)
    bundles = with_maps(list(map(Bundle, load_definitions())), maps, atlas, template, fluid)
    regions += [Region("", None, *bundle.samples) for bundle in bundles]
    rows = region_table(
        regions, [ScalarMaps({"adc": fit_adc(three, head.mask)[0]}, head.mask, head.grid)]
    )
    return np.array([row["adc"] for row in rows])


def clinical() -> Iterator[dict[str, str]]:
    with warnings.catch_warnings(action="ignore"):
        true = _true_adc()
    cases = {
        "No faults": (FAULTLESS, False),
        "15% gains": (TYPICAL, False),
        "All faults": (FAULTY, False),
        "All faults, calibrated": (FAULTY, True),
    }
    for name, (effects, calibrated) in cases.items():
        calibration = _calibration(effects, TISSUE_LIKE, setting=CLINICAL) if calibrated else None
        table, seconds = _regions(_scanned(effects, 0, None, CLINICAL).scan, calibration)
        errors = table.adc.to_numpy() / true - 1
        yield {
            "Clinical protocol": name,
            "White matter L, R": ", ".join(f"{each:+.1%}" for each in errors[:2]),
            "Grey matter L, R": ", ".join(f"{each:+.1%}" for each in errors[2:4]),
            "Bundles, median and worst": _median_and_worst(np.abs(errors[4:])),
            "Within 5%": f"{np.sum(np.abs(errors) <= 0.05)} of {np.isfinite(errors).sum()}",
            "Seconds": f"{seconds:.0f}",
        }


def bottles() -> Iterator[dict[str, str]]:
    """Real liquids, and a simulated head without noise. A fault is planted in both alike."""
    water, oil = ("water", liquids.REAL_WATER), ("oil", liquids.REAL_OIL)
    faults = {"None": (1, 1), "Gain of 10%": (1.1, 1), "b-values 10% high": (1, 1.1)}
    table = liquids.real_liquid(data_folder(), *water).scan.gradients
    for name, fault in faults.items():
        for chosen in ([], [water], [oil], [water, oil])[name == "None" :]:
            scans = [liquids.real_liquid(data_folder(), *liquid, *fault) for liquid in chosen]
            calibration = fit_calibration(scans) if scans else None
            errors = liquids.adc_errors(calibration, truth(), table, *fault)
            yield {
                "Planted fault": name,
                "Calibrated on": " and ".join(liquid for liquid, _ in chosen) or "nothing",
            } | {f"b={b}": f"{each.mean():+.1%} ({each.std():.1%})" for b, each in errors.items()}


def ice() -> Iterator[dict[str, str]]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        run_tool(["import", data_folder() / "dicom/siemens_ice", folder, "--participant-label", 1])
        scan = read_scan(path := next(Path(folder).rglob("*_dwi.nii.gz")))
    vial = Phantom(path, scan, 1.1e-3, {}, liquids.middle_vial(scan.grid))
    for each in held_out(*read_phantoms([vial]))[0]:
        yield {
            "b-value": str(each.b_value or "All"),
            "Measured": f"{1e3 * each.before[0]:.3f}",
            "Calibrated": f"{1e3 * each.after[0]:.3f}",
        }


TABLES = {each.__name__: each for each in (bottles, ice, phantoms, scanners, clinical)}

if __name__ == "__main__":
    for table in sys.argv[1:] or TABLES:
        print_table(list(TABLES[table]()))
