"""The app's own workflow on a scan in memory, with the app's defaults and its numbers."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..algorithms.dwi.files import SeriesFiles
from ..algorithms.dwi.fsl_tables import write_table
from ..algorithms.dwi.nifti import write_image
from ..algorithms.dwi.scan import Scan
from ..algorithms.errors import InputError, ProcessingError, warn
from ..algorithms.io.tables import write_tsv
from ..algorithms.numerics.threads import thread_count
from ..interfaces.store import load_mask, load_scan
from ..outputs import names
from ..workflows.plan import FAMILIES
from ..workflows.settings import Settings
from .api import checked_mask
from .bids.dataset import find_series
from .bids.derivatives import Derivatives
from .bids.provenance import code_digest
from .execution.launch import Worker, WorkerConfig
from .execution.plugin import read_plugin
from .participant.planning import plan_series
from .results import Tables, load_results

_NAME = "sub-scan"


def preprocess(
    scan: Scan, mask: np.ndarray | None = None, **options: Any
) -> tuple[Scan, np.ndarray]:
    """Apply the app's corrections on the acquired grid. Returns the scan and its brain mask.

    The corrections are denoising, Gibbs removal, lost slices, motion and the bias field. ``mask``
    (X, Y, Z) replaces the automatic one. ``options`` are the app's flags, as in
    ``denoise="none"``, and a child's ``age`` in years.
    """
    with _processed(scan, mask, {**options, "stop_after": "bias"}) as (steps, _):
        last, brain = (
            [step / name for step in steps if (step / name).exists()][-1]
            for name in ("scan.arrays", "mask.arrays")
        )
        found = load_scan(last)
        found = replace(found, data=np.array(found.data), sidecar=scan.sidecar, preprocessed=True)
        return found, np.array(load_mask(brain))


def measure(scan: Scan, mask: np.ndarray | None = None, **options: Any) -> Tables:
    """Run the whole pipeline on a scan, and return its tract, region, profile and quality tables.

    A scan marked as preprocessed is not corrected again. ``mask`` (X, Y, Z) replaces the automatic
    brain mask. ``options`` are the app's flags, as in ``super_resolution="none"``, and a child's
    ``age`` in years.
    """
    with _processed(scan, mask, options) as (_, output):
        found = load_results(output)
        return Tables(found.tracts, found.regions, found.profiles, found.quality)


@contextmanager
def _processed(
    scan: Scan, mask: np.ndarray | None, options: dict[str, Any]
) -> Iterator[tuple[list[Path], Path]]:
    """Run the app's workflow on a scan, and yield the steps' folders and the output folder.

    They last until the block ends. ``mask`` (X, Y, Z) replaces the automatic brain mask, and
    ``options`` are fields of `Settings`, with any ``age`` in years.
    """
    age = options.pop("age", None)
    if filed := {"output_spaces", "parcellation"} & options.keys():
        raise ValueError(f"{min(filed)} writes files, so give it to run_app")
    if options.get("field_strength", "auto") not in ("auto", "ulf", "high"):
        raise ValueError("field_strength is not one of auto, ulf, high")
    settings = replace(Settings(preprocessed=scan.preprocessed), **options)
    for name, (_, family) in FAMILIES.items():
        if (method := getattr(settings, name)) not in (known := ("auto", *family.methods, "none")):
            raise ValueError(f"{name}={method!r} is not one of {', '.join(known)}")
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary).resolve()
        (folder := root / "bids" / _NAME / "dwi").mkdir(parents=True)
        files = SeriesFiles.beside(folder / f"{_NAME}_dwi.nii")
        write_image(files.image, scan.data, scan.affine)
        # The fits magnify a table's rounding until it shows in the profiles.
        write_table(scan.gradients, scan.affine, files.bval, files.bvec, digits=17)
        (folder / f"{_NAME}_dwi.json").write_text(json.dumps(dict(scan.sidecar)), encoding="utf-8")
        if age is not None:
            write_tsv(root / "bids/participants.tsv", [{"participant_id": _NAME, "age": age}])
        if mask is not None:
            write_image(folder / names.MASK.of(_NAME), checked_mask(mask, scan), scan.affine)
            settings = replace(settings, brain_masks=folder)
        found = find_series(root / "bids", options=settings.table_options)
        planned = plan_series(found, settings, "", validate=True)
        if not planned.jobs:
            bare = InputError(root, "it has no weighted volume", "Give a diffusion scan")
            error = planned.refused[0][1] if planned.refused else bare
            raise InputError("The scan", error.cause, error.remedy)
        (job,) = planned.jobs
        config = WorkerConfig(
            job.plan, code_digest(), root / "work", thread_count(), read_plugin(None), False
        )
        with closing(Worker()) as worker:
            steps, outcome = worker.follow(config, lambda *_: None)
        if outcome.failure:
            raise ProcessingError(outcome.failure)
        (derivatives := Derivatives(root / "out")).create()
        record = derivatives.publish(job.series, job.record, steps, outcome)[0]
        for text in record.warnings:
            warn(text, record.severities.get(text, "check"))
        yield steps, derivatives.root
