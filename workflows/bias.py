"""The bias stage, which ends with the maps of the acquired grid."""

from nipype import Node, Workflow

from ..interfaces.bias import CorrectBias
from ..interfaces.maps import FitAdc, FitTensor, SaveSeries
from .plan import Plan
from .wiring import chain, node


def init_bias_wf(plan: Plan) -> Workflow:
    """Outputs: ``scan``, ``mask`` and ``tensor``, each also as ``acquired_<name>``."""
    steps = []
    if method := plan.method("bias_correction"):
        steps.append(
            node(CorrectBias, "bias_correction", method=method, atlas=plan.settings.atlas)
        )
    kept = {name: f"acquired_{name}" for name in ("scan", "mask", "tensor")}
    return chain("bias", steps + map_steps(plan, fine=False), also=kept)


def map_steps(plan: Plan, fine: bool) -> list[Node]:
    return [
        node(SaveSeries, "save_series", metadata=plan.metadata, fine=fine),
        node(FitTensor, "fit_tensor", fine=fine)
        if plan.has_tensor
        else node(FitAdc, "fit_adc", fine=fine),
    ]
