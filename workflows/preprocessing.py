"""The preprocessing stage, all on the acquired grid."""

from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ..interfaces.base import Step
from ..interfaces.calibration import Calibrate
from ..interfaces.find_lesions import FindLesions
from ..interfaces.maps import SaveSeries
from ..interfaces.motion import EstimateMotion
from ..interfaces.outliers import RepairOutliers
from ..interfaces.preprocessing import CheckGradients, Conform, Denoise, MaskBrain, Unring
from ..interfaces.quality import CheckDiffusivity
from ..interfaces.resampling import CollectRun, Resample
from ..interfaces.susceptibility import EstimateDistortion
from ..interfaces.template import RegisterTemplate
from .plan import Plan
from .wiring import Port, ScanGraph


@dataclass(frozen=True)
class Preprocessed:
    """The workflow's ports for what the preprocessing stage gives to the later stages.

    They are the corrected ``scan``, its brain ``mask``, the main run's ``raw`` series before any
    correction, and any registration to the ``template`` and ``lesion`` mask.
    """

    raw: Port
    scan: Port
    mask: Port
    #: The registration to the atlas, if a later stage uses one.
    template: Port | None
    #: The mask of a lesion that was given, or of any that is found.
    lesion: Path | Port | None


def init_preprocessing_wf(graph: ScanGraph, plan: Plan) -> Preprocessed:
    """Add the preprocessing stage: prepare each run, resample once, mask, check and register.

    The check is of the gradient table and of the tissue's diffusivity.
    """
    graph.begin_stage("preprocessing")
    settings = plan.settings
    runs = None
    raws = []
    for index in range(len(plan.runs)):
        raw, runs = _add_run(graph, plan, index, runs)
        raws.append(raw)
    judged = not (plan.protocol.ultra_low_field or plan.merges_distortions)
    resampled = graph.add(
        Resample,
        "resample",
        runs=runs,
        main_run=plan.main_run,
        slice_axis=plan.runs[plan.main_run].slice_axis if judged else None,
    )
    scan = resampled.scan
    mask = graph.add(MaskBrain, "brain_mask", scan=scan, given_mask=plan.brain_mask).mask
    if plan.has_tensor:
        scan = graph.add(
            CheckGradients,
            "check_gradients",
            scan=scan,
            mask=mask,
            rotations=resampled.rotations,
            repair=settings.repair_gradients,
        ).scan
    lesion: Path | Port | None = plan.lesion
    if plan.finds_lesions:
        found = graph.add(FindLesions, "find_lesions", scan=scan, mask=mask, atlas=settings.atlas)
        lesion = found.lesion
    graph.add(
        CheckDiffusivity,
        "check_diffusivity",
        scan=scan,
        mask=mask,
        lesion=lesion,
        low_field=plan.protocol.ultra_low_field,
        calibrated=plan.calibrated_on == "phantom",
        age=plan.age,
    )

    template = None
    if plan.method("bias_correction") == "beta-dsw" or plan.tracks or settings.runs("evaluation"):
        template = graph.add(
            RegisterTemplate,
            "register_template",
            scan=scan,
            mask=mask,
            atlas=settings.atlas,
            lesion=lesion,
            age=plan.age,
        ).template
    if not settings.runs("bias"):
        graph.add(SaveSeries, "save_series", scan=scan, mask=mask, metadata=plan.metadata)
    return Preprocessed(raws[plan.main_run], scan, mask, template, lesion)


def _add_run(graph: ScanGraph, plan: Plan, index: int, earlier: Port | None) -> tuple[Port, Port]:
    """Add the steps that read, denoise and estimate the corrections of the run at ``index``.

    ``earlier`` is the port of the list of the runs before it. Returns the ports of this run's raw
    series, and of that list with this run added.
    """
    run = plan.runs[index]
    several = len(plan.runs) > 1

    def add(step: type[Step], name: str, /, **inputs: Any) -> SimpleNamespace:
        if several:
            return graph.add(step, f"{name}_{index + 1}", run=run.name, **inputs)
        return graph.add(step, name, **inputs)

    resolution = run.protocol.resolution
    raw = add(
        Conform,
        "conform",
        files=run.files,
        digest=run.digest,
        given_mask=plan.brain_mask,
        options=plan.settings.table_options,
        repair=bool(plan.method("outliers")),
        resolution=None if resolution is None else resolution.tolist(),
        slice_axis=None if run.protocol.ultra_low_field else run.slice_axis,
    )
    scan = raw.scan
    mask = raw.mask
    motion = None
    distortion = None
    if method := plan.method("denoise"):
        scan = add(Denoise, "denoise", scan=scan, mask=mask, method=method).scan
    if method := plan.method("unring"):
        scan = add(
            Unring, "unring", scan=scan, mask=mask, method=method, slice_axis=run.slice_axis
        ).scan
    if method := plan.method("motion_correction"):
        motion = add(
            EstimateMotion, "motion_correction", scan=scan, mask=mask, method=method
        ).motion
    repaired = add(
        RepairOutliers,
        "outliers",
        scan=scan,
        mask=mask,
        raw=raw.scan,
        volumes=raw.volumes,
        motion=motion,
        method=plan.method("outliers"),
        slice_axis=run.slice_axis,
        per_volume_bias=run.protocol.ultra_low_field,
    )
    scan = repaired.scan
    if run.calibration:
        scan = add(
            Calibrate,
            "calibration",
            scan=scan,
            mask=mask,
            motion=repaired.motion,
            calibration=run.calibration,
        ).scan
    if run.field:
        distortion = add(
            EstimateDistortion,
            "susceptibility",
            scan=repaired.raw,
            mask=mask,
            motion=repaired.motion,
            source=run.field,
            digest=run.field_digest,
            encoding=run.protocol.phase_encoding,
            slice_axis=run.slice_axis,
            saves=index == plan.main_run,
        ).distortion
    collected = add(
        CollectRun,
        "collect",
        name=run.name,
        scan=scan,
        mask=mask,
        volumes=repaired.volumes,
        motion=repaired.motion,
        distortion=distortion,
        earlier=earlier,
    )
    return repaired.raw, collected.runs
