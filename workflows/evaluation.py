"""The evaluation stage."""

from nipype import Workflow

from ..interfaces.quality import MeasureQuality
from .plan import Plan
from .wiring import chain, node


def init_evaluation_wf(plan: Plan) -> Workflow:
    """It has no outputs but its derivatives."""
    steps = [node(MeasureQuality, "measure_quality", denoised=bool(plan.method("denoise")))]
    return chain("evaluation", steps)
