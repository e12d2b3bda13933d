"""Wiring by name: each file input of a step gets the latest output of the same name.

So a step that is left out needs no other connections: the ``scan`` simply passes it by.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from nipype import IdentityInterface, Node, Workflow
from nipype.interfaces.base import File, isdefined


def node(interface: type, name: str, **inputs: Any) -> Node:
    """A node with its settings. None leaves an input unset."""
    given = {key: value for key, value in inputs.items() if value is not None}
    return Node(interface(**given), name=name)


def chain(name: str, steps: Sequence[Node], also: Mapping[str, str] | None = None) -> Workflow:
    """A stage that runs steps in order, between an ``inputnode`` and an ``outputnode``.

    ``also`` gives further names under which the stage passes values on.
    """
    also = also or {}
    wanted = {field for step in steps for field in _open_inputs(step)} | set(also)
    inputnode = _boundary("inputnode", wanted)
    latest = dict.fromkeys(wanted, inputnode)
    workflow = Workflow(name)
    workflow.add_nodes([inputnode, *steps])
    for step in steps:
        for field in _open_inputs(step):
            workflow.connect(latest[field], field, step, field)
        latest |= dict.fromkeys(step.outputs.copyable_trait_names(), step)

    passed = {field: field for field, source in latest.items() if source is not inputnode}
    passed |= {alias: field for field, alias in also.items()}
    outputnode = _boundary("outputnode", set(passed))
    workflow.add_nodes([outputnode])
    for alias, field in passed.items():
        workflow.connect(latest[field], field, outputnode, alias)
    return workflow


def join(name: str, stages: Sequence[Workflow]) -> Workflow:
    """A workflow of stages. An input that no earlier stage provides stays unset."""
    workflow = Workflow(name)
    workflow.add_nodes(stages)
    latest: dict[str, Workflow] = {}
    for stage in stages:
        for field in sorted(_fields(stage, "inputnode") & latest.keys()):
            workflow.connect(latest[field], f"outputnode.{field}", stage, f"inputnode.{field}")
        latest |= dict.fromkeys(_fields(stage, "outputnode"), stage)
    return workflow


def _open_inputs(step: Node) -> list[str]:
    return [
        field
        for field, trait in step.inputs.items()
        if isinstance(trait.trait_type, File) and not isdefined(getattr(step.inputs, field))
    ]


def _boundary(name: str, fields: set[str]) -> Node:
    # An IdentityInterface cannot be empty.
    return Node(IdentityInterface(sorted(fields) or [f"no_{name}"], mandatory_inputs=False), name)


def _fields(stage: Workflow, boundary: str) -> set[str]:
    return set(stage.get_node(boundary).inputs.copyable_trait_names())
