"""The step that estimates head motion."""

from typing import Any

from nipype.interfaces.base import File

from ..algorithms.errors import note
from ..algorithms.preprocess.motion.correction import Motion
from ..algorithms.preprocess.motion.methods import MOTION
from .base import MethodInputs, Step, StepOutputs
from .recorder import Recorder
from .store import load_mask, load_scan, save_object


class EstimateMotion(Step):
    """The step that estimates each volume's head pose and distortion, on the acquired grid.

    It saves a `Motion`, and resamples no image.
    """

    input_spec = MethodInputs

    class output_spec(StepOutputs):
        motion = File(desc="a Motion")

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        mask = load_mask(self.inputs.mask)
        motion: Motion = recorder.cite(MOTION.methods[self.inputs.method])(scan, mask)
        if motion.degree is not None and not motion.displacement.any():
            note("The volumes lie alike within the error of the estimate, so none was moved.")
        return {"motion": save_object("motion", motion)}
