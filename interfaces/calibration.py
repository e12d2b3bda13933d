"""The step that removes a scanner's calibrated gain and b-value errors."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File

from ..algorithms.calibration.model import Calibration
from .base import ScanInputs, ScanOutputs, Step
from .recorder import Recorder
from .store import load_mask, load_object, load_scan, save_scan


class Calibrate(Step):
    """Removes the scanner's calibrated gain and b-value errors from a series.

    It works on the series as it was acquired, since the errors stay with the magnet.
    """

    class input_spec(ScanInputs):
        motion = File(exists=True, mandatory=True)
        calibration = File(exists=True, mandatory=True)

    output_spec = ScanOutputs

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        mask = load_mask(self.inputs.mask)
        calibration = Calibration.load(Path(self.inputs.calibration))
        faults = "gain and b-value error" if calibration.separated.any() else "gain"
        origin = (
            "estimated from the people who were scanned in the same magnet"
            if calibration.people
            else "measured on a phantom of known diffusivity"
        )
        recorder.describe(
            f"Each weighted volume's {faults}, {origin}, was removed in the frame of the magnet."
        )
        if calibration.assumption:
            recorder.record.notes.append(f"Calibration: {calibration.assumption}")
        maps = load_object(self.inputs.motion).voxel_maps
        return {"scan": save_scan(calibration.removed_from(scan, mask, maps))}
