"""The evaluation stage."""

from nipype import Workflow

from ..interfaces.quality import MeasureQuality
from ..interfaces.reference import CompareWithReference
from ..interfaces.spaces import MapToSpace
from .plan import Plan
from .wiring import chain, node


def init_evaluation_wf(plan: Plan) -> Workflow:
    """It has no outputs but its derivatives."""
    steps = [node(MeasureQuality, "measure_quality", denoised=bool(plan.method("denoise")))]
    if plan.reference:
        steps.append(node(CompareWithReference, "compare_with_reference", **plan.reference))
    for index, space in enumerate(plan.settings.output_spaces, start=1):
        files = {"anatomy": space.image, "anatomy_mask": space.mask}
        steps.append(
            node(
                MapToSpace,
                f"output_space_{index}",
                label=space.label,
                resolution=space.resolution,
                **files,
            )
        )
    return chain("evaluation", steps)
