"""Bias correction."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File

from ..algorithms.bias.methods import BIAS
from ..algorithms.dwi.scan import Scan
from ..algorithms.dwi.tensor import fit_tensor
from ..algorithms.registration.transform import TemplateTransform
from ..outputs import names
from ..reports.slices import Row, colour_fa, mosaic, window
from .base import MethodInputs, ScanOutputs, Step
from .recorder import Recorder
from .store import load_mask, load_scan, save_scan

_FIELDS_SHOWN = 3


class CorrectBias(Step):
    class input_spec(MethodInputs):
        template = File(exists=True)
        atlas = File(exists=True)

    output_spec = ScanOutputs

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan, mask = load_scan(self.inputs.scan), load_mask(self.inputs.mask)
        path = self.optional_path("template")
        template = TemplateTransform.load(path) if path else None
        method = recorder.cite(BIAS.methods[self.inputs.method])
        gain = method(scan, mask, template, self.optional_path("atlas"))
        corrected = scan.with_data(scan.data / gain)

        recorder.image(
            names.BIAS_FIELD(),
            gain,
            scan.grid,
            SkullStripped=False,
            Description="The gain that each volume was divided by; one volume if all share it",
        )
        log_gain = np.log(gain[mask])
        recorder.record.quality["bias_rms_percent"] = float(100 * log_gain.std())
        _show_common_field(recorder, scan, corrected, gain, mask)
        if gain.shape[3] > 1:
            _show_direction_fields(recorder, scan, corrected, gain, mask)
        return {"scan": save_scan(corrected)}


def _show_common_field(
    recorder: Recorder, before: Scan, after: Scan, gain: np.ndarray, mask: np.ndarray
) -> None:
    grid, first_b0 = before.grid, int(before.gradients.is_b0.argmax())
    rows = [
        Row(label, scan.mean_b0, grid, window(scan.mean_b0, mask))
        for label, scan in (("Before", before), ("After", after))
    ]
    rows.append(_field_row("Gain", gain[..., first_b0 % gain.shape[3]], mask, before))
    caption = "The mean b0, and its gain from 0.6 (blue) to 1.6 (red)."
    recorder.figure("bias", mosaic(rows, mask, grid), "Bias correction", caption)


def _show_direction_fields(
    recorder: Recorder, before: Scan, after: Scan, gain: np.ndarray, mask: np.ndarray
) -> None:
    grid = before.grid
    relative = gain / gain[..., [before.gradients.is_b0.argmax()]]
    strongest = np.argsort(-np.mean(np.log(relative[mask]) ** 2, axis=0))[:_FIELDS_SHOWN]
    rows = [
        colour_fa(label, fit_tensor(scan, mask), grid)
        for label, scan in (("Before", before), ("After", after))
    ]
    rows += [
        _field_row(f"Volume {index}", relative[..., index], mask, before) for index in strongest
    ]
    caption = (
        "Colour FA, in which broad washes of one colour should be gone. Below it, the strongest "
        "gains relative to the b0's, from 0.6 (blue) to 1.6 (red)."
    )
    recorder.figure("directionbias", mosaic(rows, mask, grid), "Direction-dependent bias", caption)


def _field_row(label: str, gain: np.ndarray, mask: np.ndarray, scan: Scan) -> Row:
    return Row(label, np.log(gain) * mask, scan.grid, (-0.5, 0.5), "RdBu_r")
