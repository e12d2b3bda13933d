"""The preprocessing stage."""

from nipype import Workflow

from ..interfaces.maps import SaveSeries
from ..interfaces.preprocessing import (
    CheckGradients,
    Conform,
    CorrectMotion,
    Denoise,
    MaskBrain,
    Unring,
)
from ..interfaces.template import RegisterTemplate
from .plan import Plan
from .wiring import chain, node


def init_preprocessing_wf(plan: Plan) -> Workflow:
    """Outputs: ``raw_scan``, ``scan``, ``mask`` and, if a later stage uses it, ``template``."""
    settings = plan.settings
    resolution = None if plan.protocol.resolution is None else plan.protocol.resolution.tolist()
    steps = [node(Conform, "conform", files=plan.files, digest=plan.digest, resolution=resolution)]
    if method := plan.method("denoise"):
        steps.append(node(Denoise, "denoise", method=method))
    if method := plan.method("unring"):
        steps.append(node(Unring, "unring", method=method, across=plan.slice_axis))
    if method := plan.method("motion_correction"):
        steps.append(node(CorrectMotion, "motion_correction", method=method))
    steps.append(node(MaskBrain, "brain_mask"))
    if plan.has_tensor:
        steps.append(node(CheckGradients, "check_gradients", repair=settings.repair_gradients))

    required = plan.method("bias_correction") == "beta-dsw" or bool(settings.output_spaces)
    if required or plan.tracks:
        steps.append(
            node(RegisterTemplate, "register_template", atlas=settings.atlas, required=required)
        )
    if not settings.runs("bias"):
        steps.append(node(SaveSeries, "save_series", metadata=plan.metadata))
    return chain("preprocessing", steps)
