"""Connecting steps. Each input is named where its step is added, and a mistake is an error."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from nipype import Node, Workflow

from ..interfaces.base import Step


@dataclass(frozen=True)
class Port:
    """One output of one step. Given as another step's input, it connects the two."""

    stage: Workflow
    node: Node
    field: str


@dataclass(frozen=True)
class GridImages:
    """The workflow's ports for a series, its mask and the models that were fitted to it.

    They are all on the acquired grid, or all on the super-resolved one.
    """

    scan: Port
    mask: Port
    tensor: Port | None = None
    fod: Port | None = None
    #: The bias field that the series was divided by.
    bias: Port | None = None
    microstructure: Port | None = None


class ScanGraph:
    """A builder of one scan's Nipype workflow, to which stages and steps are added in order.

    ``code`` is a digest of the software. When it changes, Nipype reruns every step.
    """

    def __init__(self, code: str) -> None:
        self.workflow = Workflow("scan")
        #: The names of each step's stage and of the step, in the order in which they run.
        self.steps: list[tuple[str, str]] = []
        self._code = code
        self._stage = self.workflow
        self._last_record: Port | None = None

    def begin_stage(self, name: str) -> None:
        """Begin a stage, whose steps go into a workflow and a work folder of this name."""
        self._stage = Workflow(name)

    def add(self, step: type[Step], name: str, /, **inputs: Any) -> SimpleNamespace:
        """Add a step after the last, and return a `Port` for each of its outputs.

        An input is a value or a `Port`. Only one that the step does not declare ``mandatory`` may
        be left out or be None.
        """
        given = {field: value for field, value in inputs.items() if value is not None}
        spec = step.input_spec()
        if unknown := inputs.keys() - set(spec.copyable_trait_names()):
            raise TypeError(f"{step.__name__} has no input {', '.join(sorted(unknown))}")
        if missing := spec.traits(mandatory=True).keys() - given.keys():
            raise TypeError(f"nothing provides {', '.join(sorted(missing))} to the step {name}")

        ports = {field: value for field, value in given.items() if isinstance(value, Port)}
        settings = {field: value for field, value in given.items() if field not in ports}
        node = Node(step(code=self._code, **settings), name)
        self._stage.add_nodes([node])
        self.workflow.add_nodes([self._stage] if self._is_new_stage() else [])
        for field, port in ports.items():
            self._connect(port, node, field)
        if self._last_record:
            self._connect(self._last_record, node, "previous_record")
        self.steps.append((self._stage.name, name))
        outputs = {field: Port(self._stage, node, field) for field in node.outputs.get()}
        self._last_record = outputs.pop("record")
        return SimpleNamespace(**outputs)

    def _is_new_stage(self) -> bool:
        return not self.steps or self.steps[-1][0] != self._stage.name

    def _connect(self, port: Port, node: Node, field: str) -> None:
        if port.stage is self._stage:
            self._stage.connect(port.node, port.field, node, field)
        else:
            source, target = f"{port.node.name}.{port.field}", f"{node.name}.{field}"
            self.workflow.connect(port.stage, source, self._stage, target)
