"""The FOD stage."""

from dataclasses import replace

from nipype import Node, Workflow

from ..algorithms.fod.csd import harmonic_order
from ..interfaces.fod import FitFod
from .plan import Plan
from .wiring import chain, node


def init_fod_wf(plan: Plan) -> Workflow:
    """Outputs: ``fod``, also as ``acquired_fod``."""
    return chain("fod", fod_steps(plan, fine=False), also={"fod": "acquired_fod"})


def fod_steps(plan: Plan, fine: bool, upsampled: bool = False) -> list[Node]:
    if not (method := plan.method("fod_model")):
        return []
    options = plan.settings.fod_options
    if upsampled and plan.method("angular_upsampling") == "sh":
        # Interpolation adds no detail, so a higher order would only add spurious lobes.
        options = replace(options, csd_order=harmonic_order(plan.protocol.gradients))
    settings = {"options": options, "weights": plan.settings.shd_weights}
    return [node(FitFod, "fit_fod", method=method, fine=fine, upsampled=upsampled, **settings)]
