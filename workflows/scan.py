"""The workflow of one scan: its stages, and what passes between them."""

from .bias import init_bias_wf
from .plan import Plan
from .preprocessing import init_preprocessing_wf
from .wiring import ScanGraph


def init_scan_wf(plan: Plan, code: str) -> ScanGraph:
    """Build a scan's workflow up to ``stop_after``. A new ``code`` digest reruns every step.

    The later stages are imported only if they run, as their libraries are slow to load.
    """
    graph = ScanGraph(code)
    runs = plan.settings.runs
    preprocessed = init_preprocessing_wf(graph, plan)
    if not runs("bias"):
        return graph
    acquired = finest = init_bias_wf(graph, plan, preprocessed)
    if runs("fod"):
        from .fod import init_fod_wf

        acquired = init_fod_wf(graph, plan, acquired)
    if runs("superres"):
        from .superres import init_superres_wf

        finest = init_superres_wf(graph, plan, acquired)
    tracked = None
    if plan.tracks:
        from .tractography import init_tractography_wf

        tracked = init_tractography_wf(graph, plan, finest, preprocessed.template)
    if runs("evaluation"):
        from .evaluation import init_evaluation_wf

        init_evaluation_wf(graph, plan, preprocessed, acquired, finest, tracked)
    return graph
