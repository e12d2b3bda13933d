"""RISH harmonisation of a study's series, and the tract table measured again on the results."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...algorithms.dwi.files import SeriesFiles, read_layout, read_scan, write_scan
from ...algorithms.dwi.measures import ScalarMaps
from ...algorithms.dwi.nifti import read_mask
from ...algorithms.dwi.protocol import Protocol
from ...algorithms.dwi.scan import Scan
from ...algorithms.dwi.tensor import fit_tensor
from ...algorithms.errors import InputError, listed
from ...algorithms.harmonise.design import Design
from ...algorithms.harmonise.protocols import CommonProtocol, common_protocol
from ...algorithms.harmonise.rish import RishModel, apply_scales, fit_scales, rish_features
from ...algorithms.registration.transform import TemplateTransform
from ...algorithms.tracts.bundles import OWN_STREAMLINES, Bundle
from ...algorithms.tracts.files import read_tractogram
from ...algorithms.tracts.measures import MEASURED_IN, tract_table
from ...algorithms.tracts.methods import FORMATS
from ...algorithms.tracts.placement import load_maps
from ...algorithms.tracts.regions import Definition
from ...outputs import names
from ..bids.sidecars import read_sidecar
from ..console.terminal import Terminal
from .exchange import refuse_without_images
from .measures import SCAN, TRACT, Kind, Measures, stack_scans
from .outputs import ScanOutputs
from .study import Study

#: The ``res`` entity in the names of each grid's files.
_GRIDS = {"acquired": names.res(False), "fine": names.res(True)}


@dataclass(frozen=True, eq=False)
class RishPlan:
    """The inputs of harmonisation by rotation-invariant spherical harmonic (RISH) features.

    ``participants`` has the site and covariates of each of the ``scans``. ``protocols`` has the
    shells and harmonic order that they share, on the ``acquired`` grid and any ``fine`` one.
    """

    scans: list[ScanOutputs]
    participants: pd.DataFrame
    protocols: dict[str, CommonProtocol]


def plan_rish(study: Study, saved: RishModel | None) -> RishPlan:
    """Choose the scans and each grid's common protocol for RISH, from the headers alone.

    Scans that lack a file, or whose protocols differ much, are refused.
    """
    root = study.settings.output_dir
    refuse_without_images(root, "--harmonise rish")
    scans = [scan for scan in study.scans if scan.name in study.scan_design.index]
    if lacking := [scan.name for scan in scans if not scan.file(names.ATLAS_TRANSFORM).exists()]:
        cause = (
            f"RISH needs a registration to the template, and there is none of {listed(lacking)}"
        )
        raise InputError(
            root, cause, "See their reports, or leave them out with --participant-label"
        )
    fine = [scan.name for scan in scans if _series(scan, "fine").exists()]
    grids = list(_GRIDS) if fine else ["acquired"]
    if len(fine) not in (0, len(scans)) or (saved and set(grids) != set(saved.protocols)):
        cause = "the protocols are too different for RISH: only some scans were super-resolved"
        raise InputError(root, cause, "Process all scans with the same flags")
    protocols = {}
    for grid in grids:
        own = {
            s.name: Protocol(*read_layout([SeriesFiles.beside(_series(s, grid))])[:2])
            for s in scans
        }
        protocols[grid] = common_protocol(own, root, saved.protocols[grid] if saved else None)
    return RishPlan(scans, study.design_rows([scan.name for scan in scans]), protocols)


def fit_rish(plan: RishPlan, design: Design, terminal: Terminal) -> RishModel:
    """Fit the sites' RISH scale maps on each grid, with one scan in memory at a time."""
    units = design.per_person(plan.participants)[0]
    cohort = (
        design.site_indices(plan.participants),
        design.covariate_matrix(plan.participants),
        1 / np.bincount(units)[units],
    )
    scales = {}
    for grid, common in plan.protocols.items():
        terminal.say(f"RISH: fitting {len(plan.scans)} scans on the {grid} grid")
        features = (rish_features(*_load(scan, grid), common) for scan in plan.scans)
        scales[grid] = fit_scales(features, *cohort, design.reference_index)
    return RishModel(design, plan.protocols, scales)


def apply_rish(
    study: Study, plan: RishPlan, model: RishModel, folder: Path, terminal: Terminal
) -> Measures:
    """Write the harmonised series into ``folder``, and return the tracts' measures on them."""
    tables = {}
    for scan, site in zip(plan.scans, model.design.site_indices(plan.participants), strict=True):
        terminal.say(f"RISH: harmonising {scan.name}")
        maps = []
        for grid, common in model.protocols.items():
            series, mask, transform = _load(scan, grid)
            series = apply_scales(
                series, mask, transform, common, model.scales[grid][site], model.own_fluid
            )
            _write(series, scan, grid, folder / "harmonised")
            maps.append(ScalarMaps.of_tensor(fit_tensor(series, mask), series.grid))
        if Kind.TRACT in scan.tables:
            tables[scan.name] = pd.DataFrame(tract_table(_bundles(scan), maps[-1], maps[0]))
    raw = study.measures[Kind.TRACT]
    measured = stack_scans(tables).reindex(columns=SCAN + TRACT + raw.names)
    measured["hemisphere"] = measured.hemisphere.astype(object)
    return replace(raw, rows=raw.rows[SCAN + TRACT].merge(measured, how="left"))


def _series(scan: ScanOutputs, grid: str) -> Path:
    return scan.file(names.SERIES, res=_GRIDS[grid])


def _load(scan: ScanOutputs, grid: str) -> tuple[Scan, np.ndarray, TemplateTransform]:
    series = read_scan(_series(scan, grid))
    mask = read_mask(scan.file(names.MASK, res=_GRIDS[grid]), series.grid)
    return series, mask, TemplateTransform.load(scan.file(names.ATLAS_TRANSFORM))


def _write(series: Scan, scan: ScanOutputs, grid: str, folder: Path) -> None:
    source = _series(scan, grid)
    folder = folder / scan.id.subject / scan.id.session / "dwi"
    folder.mkdir(parents=True, exist_ok=True)
    target = folder / names.HARMONISED_SERIES.of(scan.name, res=_GRIDS[grid])
    old, new = (path.with_suffix("").with_suffix(".json") for path in (source, target))
    sidecar = read_sidecar(old) if old.exists() else {}
    sidecar["Description"] = f"{source.name}, harmonised across sites by its RISH features"
    write_scan(series, target)
    new.write_text(json.dumps(sidecar, indent=2))


def _bundles(scan: ScanOutputs) -> list[Bundle]:
    """Load a scan's bundles, with the streamlines and population maps of its tract table.

    A harmonised series can then be measured in the very same places.
    """
    table = scan.tables[Kind.TRACT].fillna({"hemisphere": ""})
    mapped = table[MEASURED_IN] != OWN_STREAMLINES
    maps = load_maps(scan.file(names.TRACT_MAPS)) if mapped.any() else {}
    bundles = []
    for row in table.itertuples():
        pattern = names.TRACTOGRAM.of(scan.name, hemi=row.hemisphere, tract=row.tract, track="*")
        pattern += ".*"
        files = [path for path in scan.folder.glob(pattern) if path.suffix[1:] in FORMATS]
        if not files and np.isfinite(row.streamlines):
            raise InputError(
                scan.folder / pattern, "it is missing", "Run the participant level again"
            )
        streamlines = read_tractogram(files[0]) if files else []
        definition = Definition(row.tract, row.hemisphere or None)
        bundles.append(Bundle(definition, streamlines, map=maps.get(definition.label)))
    return bundles
