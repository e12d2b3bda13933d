"""The FOD stage."""

from nipype import Node, Workflow

from ..interfaces.fod import FitFod
from .plan import Plan
from .wiring import chain, node


def init_fod_wf(plan: Plan) -> Workflow:
    """Outputs: ``fod``, also as ``acquired_fod``."""
    return chain("fod", fod_steps(plan, fine=False), also={"fod": "acquired_fod"})


def fod_steps(plan: Plan, fine: bool, upsampled: bool = False) -> list[Node]:
    if not (method := plan.method("fod_model")):
        return []
    settings = {"options": plan.settings.fod_options, "weights": plan.settings.shd_weights}
    return [node(FitFod, "fit_fod", method=method, fine=fine, upsampled=upsampled, **settings)]
