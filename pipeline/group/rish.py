"""RISH harmonisation of a study's series, and the tract table measured again on the results."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ...algorithms.dwi.files import SeriesFiles, read_layout, read_scan, write_scan
from ...algorithms.dwi.nifti import read_mask
from ...algorithms.dwi.protocol import Protocol
from ...algorithms.dwi.scan import Scan
from ...algorithms.dwi.tensor import fit_tensor
from ...algorithms.errors import InputError, listed
from ...algorithms.harmonise.design import Design
from ...algorithms.harmonise.protocols import Common, common_protocol
from ...algorithms.harmonise.rish import RishModel, apply_scales, fit_scales, rish_features
from ...algorithms.registration.transform import TemplateTransform
from ...algorithms.tracts.bundles import Bundle
from ...algorithms.tracts.files import read_tractogram
from ...algorithms.tracts.measures import TensorMaps, tract_table
from ...algorithms.tracts.methods import FORMATS
from ...algorithms.tracts.regions import Definition
from ..bids.sidecars import read_sidecar
from ..console.terminal import Terminal
from .outputs import SCAN, TRACT, ScanOutputs, stacked
from .study import Study

_TRANSFORM = "_from-scan_to-atlas_mode-points_xfm.safetensors"
#: The entity in the names of each grid's files.
_GRIDS = {"acquired": "", "fine": "_res-sr"}


@dataclass(frozen=True, eq=False)
class RishPlan:
    """The scans to harmonise, with each one's facts, and what they share on each grid."""

    scans: list[ScanOutputs]
    facts: pd.DataFrame
    protocols: dict[str, Common]


def plan_rish(study: Study, root: Path, saved: RishModel | None) -> RishPlan:
    """From headers alone. Refuses scans that lack a file, or whose protocols are too different."""
    facts = study.design_facts
    scans = [scan for scan in study.scans if scan.subject in facts.index]
    if lacking := [scan.name for scan in scans if not scan.file(_TRANSFORM).exists()]:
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
    return RishPlan(scans, facts.loc[[scan.subject for scan in scans]], protocols)


def fit_rish(plan: RishPlan, design: Design, terminal: Terminal) -> RishModel:
    """One scan is in memory at a time. Each grid has scales of its own."""
    units = design.per_person(plan.facts)[0]
    cohort = (
        design.site_indices(plan.facts),
        design.kept(plan.facts),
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
) -> pd.DataFrame:
    """Write the model and the harmonised series into ``folder``, and return their tract table."""
    model.save(folder / "rish_model.safetensors")
    tables: dict[str, pd.DataFrame | None] = {}
    for scan, site in zip(plan.scans, model.design.site_indices(plan.facts), strict=True):
        terminal.say(f"RISH: harmonising {scan.name}")
        maps = []
        for grid, common in model.protocols.items():
            series, mask, transform = _load(scan, grid)
            series = apply_scales(series, mask, transform, common, model.scales[grid][site])
            _write(series, _series(scan, grid), folder / "harmonised", scan.subject)
            maps.append(TensorMaps(fit_tensor(series, mask).diffusivity, series.grid))
        if scan.tracts is not None:
            tables[scan.name] = pd.DataFrame(tract_table(_bundles(scan), maps[-1], maps[0]))
    keys = {"hemisphere": object}
    measured = stacked(tables).astype(keys)[SCAN + TRACT + study.measures]
    return study.tracts[SCAN + TRACT].astype(keys).merge(measured, how="left")


def _series(scan: ScanOutputs, grid: str) -> Path:
    return scan.file(f"{_GRIDS[grid]}_desc-preproc_dwi.nii.gz")


def _load(scan: ScanOutputs, grid: str) -> tuple[Scan, np.ndarray, TemplateTransform]:
    series = read_scan(_series(scan, grid))
    mask = read_mask(scan.file(f"{_GRIDS[grid]}_desc-brain_mask.nii.gz"), series.grid)
    return series, mask, TemplateTransform.load(scan.file(_TRANSFORM))


def _write(series: Scan, source: Path, folder: Path, subject: str) -> None:
    session = source.parent.parent.name
    folder = folder / subject / ("" if session == subject else session) / "dwi"
    folder.mkdir(parents=True, exist_ok=True)
    name = source.name.removesuffix(".nii.gz")
    sidecar = source.with_name(f"{name}.json")
    details = read_sidecar(sidecar) if sidecar.exists() else {}
    details["Description"] = f"{source.name}, harmonised across sites by its RISH features"
    name = name.replace("desc-preproc", "desc-harmonised")
    write_scan(series, folder / f"{name}.nii.gz")
    (folder / f"{name}.json").write_text(json.dumps(details, indent=2))


def _bundles(scan: ScanOutputs) -> list[Bundle]:
    """The bundles as they were tracked, so that only the signal differs from the raw table's."""
    bundles = []
    for row in pd.DataFrame(scan.tracts).fillna({"hemisphere": ""}).itertuples():
        side = f"_hemi-{row.hemisphere}" if row.hemisphere else ""
        pattern = f"{scan.name}{side}_tract-{row.tract}_track-*_tractogram.*"
        files = [path for path in scan.folder.glob(pattern) if path.suffix[1:] in FORMATS]
        if not files and np.isfinite(row.fa):
            raise InputError(
                scan.folder / pattern, "it is missing", "Run the participant level again"
            )
        streamlines = read_tractogram(files[0]) if files else []
        bundles.append(Bundle(Definition(row.tract, row.hemisphere or None), streamlines))
    return bundles
