"""The super-resolution stage."""

from nipype import Workflow

from ..interfaces.superres import CompareGrids, SuperResolve
from .bias import map_steps
from .fod import fod_steps
from .plan import Plan
from .wiring import chain, node


def init_superres_wf(plan: Plan) -> Workflow:
    """Outputs: ``scan``, ``mask``, ``tensor`` and ``fod``, all on the fine grid."""
    settings, steps = plan.settings, []
    if method := plan.method("super_resolution"):
        steps.append(
            node(
                SuperResolve,
                "super_resolution",
                method=method,
                resolution=settings.output_resolution,
                device=settings.device,
                weights=settings.diffsr_weights,
            )
        )
        steps += map_steps(plan, fine=True)
        if plan.has_tensor:
            steps.append(node(CompareGrids, "compare_grids"))
        steps += fod_steps(plan, fine=True)
    return chain("superres", steps)
