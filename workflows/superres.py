"""The super-resolution stage, which goes from the acquired grid to the fine one."""

from ..interfaces.superres import CompareGrids, SuperResolve
from ..interfaces.upsampling import UpsampleDirections
from .bias import add_maps
from .fod import add_fod
from .plan import Plan
from .wiring import GridImages, ScanGraph


def init_superres_wf(graph: ScanGraph, plan: Plan, acquired: GridImages) -> GridImages:
    """Add the super-resolution stage, and return the images of the finest grid.

    That is the acquired grid if no method was chosen. Predicted directions go to the FOD alone,
    and never to a tensor.
    """
    graph.begin_stage("superres")
    settings = plan.settings
    finest = acquired
    upsampled = None
    if method := plan.method("super_resolution"):
        fine = graph.add(
            SuperResolve,
            "super_resolution",
            scan=acquired.scan,
            mask=acquired.mask,
            method=method,
            resolution=settings.output_resolution,
            device=settings.device,
            weights=settings.diffsr_weights,
        )
        finest = add_maps(graph, plan, fine.scan, fine.mask, fine=True)
        if plan.has_tensor:
            graph.add(
                CompareGrids,
                "compare_grids",
                acquired_tensor=acquired.tensor,
                tensor=finest.tensor,
            )
    if upsampling := plan.method("angular_upsampling"):
        assert plan.target_table is not None
        upsampled = graph.add(
            UpsampleDirections,
            "angular_upsampling",
            scan=finest.scan,
            mask=finest.mask,
            fine=bool(method),
            method=upsampling,
            bvals=plan.target_table.bvals.tolist(),
            directions=plan.target_table.directions.tolist(),
            device=settings.device,
            weights=settings.pccnn_weights,
        ).upsampled_scan
    return add_fod(graph, plan, finest, bool(method), upsampled) if method or upsampled else finest
