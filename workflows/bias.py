"""The bias stage, which ends with the maps of the acquired grid."""

from dataclasses import replace

from ..interfaces.bias import CorrectBias
from ..interfaces.maps import FitAdc, FitTensor, SaveSeries
from .plan import Plan
from .preprocessing import Preprocessed
from .wiring import GridImages, Port, ScanGraph


def init_bias_wf(graph: ScanGraph, plan: Plan, preprocessed: Preprocessed) -> GridImages:
    """Add the bias stage, and return the corrected series and its tensor on the acquired grid."""
    graph.begin_stage("bias")
    scan = preprocessed.scan
    mask = preprocessed.mask
    field = None
    if method := plan.method("bias_correction"):
        corrected = graph.add(
            CorrectBias,
            "bias_correction",
            scan=scan,
            mask=mask,
            template=preprocessed.template,
            method=method,
            lesion=preprocessed.lesion,
            atlas=plan.settings.atlas,
        )
        scan, field = corrected.scan, corrected.field
    return replace(add_maps(graph, plan, scan, mask, fine=False), bias=field)


def add_maps(graph: ScanGraph, plan: Plan, scan: Port, mask: Port, fine: bool) -> GridImages:
    """Add the steps that save a corrected series and fit its tensor, or else its ADC.

    ``fine`` says whether it is on the super-resolved grid or the acquired one. Returns the ports
    of the series, its mask and any tensor.
    """
    graph.add(SaveSeries, "save_series", scan=scan, mask=mask, fine=fine, metadata=plan.metadata)
    given = {
        "scan": scan,
        "mask": mask,
        "fine": fine,
        "final": fine or not plan.method("super_resolution"),
    }
    if not plan.has_tensor:
        graph.add(FitAdc, "fit_adc", **given)
        return GridImages(scan, mask)
    tensor = graph.add(FitTensor, "fit_tensor", **given).tensor
    return GridImages(scan, mask, tensor)
