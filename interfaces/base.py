"""The base of all steps: each runs in a folder of its own, and keeps a record of its work."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)

from ..algorithms.errors import handling_warnings
from ..algorithms.numerics.memory import release_memory_if_large
from ..outputs.record import STEP_FILE
from .recorder import Recorder


class StepInputs(BaseInterfaceInputSpec):
    """The Nipype inputs that every processing step has.

    They are a digest of the software, the run's name, and the previous step's record, which keeps
    the steps in order.
    """

    code = traits.Str(desc="a digest of the software, which Nipype's cache would otherwise ignore")
    run = traits.Str(desc="which of a combined scan's runs the step works on")
    previous_record = File(nohash=True, desc="it keeps the steps in order")


class ScanInputs(StepInputs):
    """The Nipype inputs of a step on a diffusion series: the files of the series and its mask.

    Both are work files on one grid.
    """

    scan = File(exists=True, mandatory=True)
    mask = File(exists=True, mandatory=True)


class MethodInputs(ScanInputs):
    """The inputs of a step with a choice of method: a series, its mask and the method's name."""

    method = traits.Str(mandatory=True)


class StepOutputs(TraitedSpec):
    """The output of every step: its processing record."""

    record = File()


class ScanOutputs(StepOutputs):
    """The outputs of a step that passes on a series, as a work file."""

    scan = File()


class Step(SimpleInterface):
    """The base class of a workflow's steps: a Nipype interface that implements `perform`.

    A step's `ScanWarning`s, and any failure, go into its processing record.
    """

    input_spec: type = StepInputs
    output_spec: type = StepOutputs

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        """Load the inputs, call the algorithm and save the results. Returns outputs by name."""
        raise NotImplementedError

    def optional(self, name: str) -> Any:
        """An input's value, or None if it was not given."""
        value = getattr(self.inputs, name)
        return value if isdefined(value) else None

    def optional_path(self, name: str) -> Path | None:
        """The path of a file input, or None if it was not given."""
        return Path(value) if (value := self.optional(name)) else None

    def _run_interface(self, runtime: Any) -> Any:
        recorder = Recorder(Path(runtime.cwd), self.inputs.run or "")
        with handling_warnings(recorder.keep):
            try:
                self._results.update(self.perform(recorder))
            except Exception as error:
                recorder.record.fail(error)
                raise
            finally:
                (recorder.folder / STEP_FILE).write_text(recorder.record.to_json())
        release_memory_if_large()
        self._results["record"] = str(recorder.folder / STEP_FILE)
        return runtime
