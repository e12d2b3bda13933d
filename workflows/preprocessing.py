"""The preprocessing stage, all on the acquired grid."""

from dataclasses import dataclass

from ..interfaces.maps import SaveSeries
from ..interfaces.motion import EstimateMotion, Resample
from ..interfaces.preprocessing import CheckGradients, Conform, Denoise, MaskBrain, Unring
from ..interfaces.template import RegisterTemplate
from .plan import Plan
from .wiring import Port, ScanGraph


@dataclass(frozen=True)
class Preprocessed:
    """The corrected ``scan`` with its ``mask``, and the series as it was read."""

    raw: Port
    scan: Port
    mask: Port
    #: The registration to the atlas, if a later stage uses one.
    template: Port | None


def init_preprocessing_wf(graph: ScanGraph, plan: Plan) -> Preprocessed:
    """Read, denoise, unring, realign, mask, check the gradients and register."""
    graph.begin_stage("preprocessing")
    settings, resolution = plan.settings, plan.protocol.resolution
    raw = graph.add(
        Conform,
        "conform",
        files=plan.files,
        digest=plan.digest,
        resolution=None if resolution is None else resolution.tolist(),
    )
    scan, motion = raw.scan, None
    if method := plan.method("denoise"):
        scan = graph.add(Denoise, "denoise", scan=scan, mask=raw.mask, method=method).scan
    if method := plan.method("unring"):
        scan = graph.add(
            Unring, "unring", scan=scan, mask=raw.mask, method=method, slice_axis=plan.slice_axis
        ).scan
    if method := plan.method("motion_correction"):
        motion = graph.add(
            EstimateMotion, "motion_correction", scan=scan, mask=raw.mask, method=method
        ).motion
        scan = graph.add(Resample, "resample", scan=scan, mask=raw.mask, motion=motion).scan
    mask = graph.add(MaskBrain, "brain_mask", scan=scan).mask
    if plan.has_tensor:
        scan = graph.add(
            CheckGradients,
            "check_gradients",
            scan=scan,
            mask=mask,
            motion=motion,
            repair=settings.repair_gradients,
        ).scan

    template = None
    required = plan.method("bias_correction") == "beta-dsw" or bool(settings.output_spaces)
    if required or plan.tracks:
        template = graph.add(
            RegisterTemplate,
            "register_template",
            scan=scan,
            mask=mask,
            atlas=settings.atlas,
            required=required,
        ).template
    if not settings.runs("bias"):
        graph.add(SaveSeries, "save_series", scan=scan, mask=mask, metadata=plan.metadata)
    return Preprocessed(raw.scan, scan, mask, template)
