"""The workflow of one scan."""

from importlib import import_module

from nipype import Node, Workflow

from ..interfaces.base import Step
from .plan import Plan
from .settings import STAGES
from .wiring import join


def init_scan_wf(plan: Plan, code: str) -> Workflow:
    """The stages up to ``stop_after``. A new ``code`` digest makes every step run again."""
    stages = [_init_stage_wf(stage, plan) for stage in STAGES if plan.settings.runs(stage)]
    workflow = join("scan", stages)
    for step in steps_of(workflow).values():
        step.inputs.code = code
    return workflow


def _init_stage_wf(stage: str, plan: Plan) -> Workflow:
    # A stage is imported only if it runs, as DIPY and PyTorch take seconds to load.
    return getattr(import_module(f".{stage}", __package__), f"init_{stage}_wf")(plan)


def steps_of(workflow: Workflow) -> dict[tuple[str, str], Node]:
    """The working nodes by stage and name, in the order in which they were chained."""
    return {
        (stage.name, step.name): step
        for stage in workflow._graph
        for step in stage._graph
        if isinstance(step.interface, Step)
    }
