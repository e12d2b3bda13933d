"""The super-resolution stage."""

from nipype import Workflow

from ..interfaces.superres import CompareGrids, SuperResolve
from ..interfaces.upsampling import UpsampleDirections
from .bias import map_steps
from .fod import fod_steps
from .plan import Plan
from .wiring import chain, node


def init_superres_wf(plan: Plan) -> Workflow:
    """Outputs: ``scan``, ``mask``, ``tensor`` and ``fod``, all on the fine grid.

    Predicted directions go to the FODs alone.
    """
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
    if upsampling := plan.method("angular_upsampling"):
        assert plan.target_table is not None
        steps.append(
            node(
                UpsampleDirections,
                "angular_upsampling",
                method=upsampling,
                bvals=plan.target_table.bvals.tolist(),
                directions=plan.target_table.directions.tolist(),
                fine=bool(method),
                device=settings.device,
                weights=settings.pccnn_weights,
            )
        )
    if method or upsampling:
        steps += fod_steps(plan, fine=bool(method), upsampled=bool(upsampling))
    return chain("superres", steps)
