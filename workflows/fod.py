"""The stage that fits FODs and any microstructure models, on the acquired grid."""

from dataclasses import replace

from ..algorithms.fod.csd import harmonic_order
from ..interfaces.fod import FitFod
from ..interfaces.microstructure import FitMicrostructure
from .plan import Plan
from .wiring import GridImages, Port, ScanGraph


def init_fod_wf(graph: ScanGraph, plan: Plan, acquired: GridImages) -> GridImages:
    """Add the FOD stage, and return the acquired images with their FOD and any microstructure."""
    graph.begin_stage("fod")
    if models := list(plan.settings.microstructure):
        fitted = graph.add(
            FitMicrostructure,
            "microstructure",
            scan=acquired.scan,
            mask=acquired.mask,
            models=models,
        )
        acquired = replace(acquired, microstructure=fitted.maps)
    return add_fod(graph, plan, acquired, fine=False)


def add_fod(
    graph: ScanGraph, plan: Plan, images: GridImages, fine: bool, upsampled: Port | None = None
) -> GridImages:
    """Add the step that fits FODs, and return ``images`` with the FOD's port added.

    ``fine`` says whether they are on the super-resolved grid. An angularly ``upsampled`` series is
    fitted in place of the measured one. Nothing is added if the plan has no FOD model.
    """
    if not (method := plan.method("fod_model")):
        return images
    options = plan.settings.fod_options
    if upsampled and plan.method("angular_upsampling") == "sh":
        # Interpolation adds no detail, so a higher order would only add spurious lobes.
        options = replace(options, csd_order=harmonic_order(plan.protocol.gradients))
    fitted = graph.add(
        FitFod,
        "fit_fod",
        scan=images.scan,
        mask=images.mask,
        tensor=images.tensor,
        upsampled_scan=upsampled,
        fine=fine,
        method=method,
        options=options,
        as_density=plan.settings.fod_scale == "density",
        acquired_voxel_size=plan.protocol.acquired_grid.voxel_size.tolist() if fine else None,
        weights=plan.settings.shd_weights,
    )
    return replace(images, fod=fitted.fod)
