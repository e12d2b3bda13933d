"""The workflow of one scan."""

from nipype import Node, Workflow

from ..interfaces.base import Step
from .bias import init_bias_wf
from .evaluation import init_evaluation_wf
from .fod import init_fod_wf
from .plan import Plan
from .preprocessing import init_preprocessing_wf
from .settings import STAGES
from .superres import init_superres_wf
from .tractography import init_tractography_wf
from .wiring import join

_BUILDERS = (
    init_preprocessing_wf,
    init_bias_wf,
    init_fod_wf,
    init_superres_wf,
    init_tractography_wf,
    init_evaluation_wf,
)


def init_scan_wf(plan: Plan, code: str) -> Workflow:
    """The stages up to ``stop_after``. A new ``code`` digest makes every step run again."""
    builders = zip(STAGES, _BUILDERS, strict=True)
    workflow = join(
        "scan", [build(plan) for stage, build in builders if plan.settings.runs(stage)]
    )
    for step in steps_of(workflow).values():
        step.inputs.code = code
    return workflow


def steps_of(workflow: Workflow) -> dict[tuple[str, str], Node]:
    """The working nodes by stage and name, in the order in which they were chained."""
    return {
        (stage.name, step.name): step
        for stage in workflow._graph
        for step in stage._graph
        if isinstance(step.interface, Step)
    }
