"""The step that corrects the bias field."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File

from ..algorithms.bias.methods import BIAS, FLATTENING
from ..algorithms.dwi.scan import Scan
from ..algorithms.dwi.tensor import fit_tensor
from ..algorithms.errors import warn
from ..algorithms.registration.transform import TemplateTransform
from ..outputs import names
from ..reports.slices import Row, colour_fa, mosaic, window
from .base import MethodInputs, ScanOutputs, Step
from .lesions import without_lesion
from .recorder import SERIES_BITS, Recorder
from .store import load_mask, load_scan, save_image, save_scan

#: How many volumes' bias fields the report shows.
_FIELDS_SHOWN = 3


class CorrectBias(Step):
    """The step that divides a series by its estimated bias field, on the acquired grid.

    The saved field is (X, Y, Z, volumes), or (X, Y, Z, 1) if all volumes share it.
    """

    class input_spec(MethodInputs):
        template = File(exists=True)
        atlas = File(exists=True)
        lesion = File(exists=True)

    class output_spec(ScanOutputs):
        field = File()

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        mask = load_mask(self.inputs.mask)
        path = self.optional_path("template")
        template = TemplateTransform.load(path) if path else None
        method = BIAS.methods[self.inputs.method]
        if self.inputs.method == "beta-dsw" and not template:
            method = FLATTENING
            warn(
                "Beta-DSW needs the template, so each direction's bias was flattened instead. "
                "That also removes broad true anisotropy, so do not pool this scan's FA."
            )
        field = recorder.cite(method)(
            scan, without_lesion(self, mask, scan.grid), template, self.optional_path("atlas")
        )
        corrected = scan.with_data(scan.data / field)

        recorder.image(
            names.BIAS_FIELD(),
            field,
            scan.grid,
            bits=SERIES_BITS,
            SkullStripped=False,
            Description="The bias field that each volume was divided by; "
            "one volume if all share it",
        )
        log_field = np.log(field[mask])
        recorder.record.quality["bias_rms_percent"] = float(100 * log_field.std())
        _show_common_field(recorder, scan, corrected, field, mask)
        if field.shape[3] > 1:
            _show_direction_fields(recorder, scan, corrected, field, mask)
        return {"scan": save_scan(corrected), "field": save_image("field", field, scan.grid)}


def _show_common_field(
    recorder: Recorder, before: Scan, after: Scan, field: np.ndarray, mask: np.ndarray
) -> None:
    grid = before.grid
    first_b0 = int(before.gradients.is_b0.argmax())
    rows = [
        Row(label, scan.mean_b0, grid, window(scan.mean_b0, mask))
        for label, scan in (("Before", before), ("After", after))
    ]
    rows.append(_field_row("Bias field", field[..., first_b0 % field.shape[3]], mask, before))
    caption = "The mean b0, and its bias field."
    recorder.figure("bias", mosaic(rows, mask, grid), "Bias correction", caption)


def _show_direction_fields(
    recorder: Recorder, before: Scan, after: Scan, field: np.ndarray, mask: np.ndarray
) -> None:
    grid = before.grid
    relative = field / field[..., [before.gradients.is_b0.argmax()]]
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
        "bias fields relative to the b0's."
    )
    recorder.figure("directionbias", mosaic(rows, mask, grid), "Direction-dependent bias", caption)


def _field_row(label: str, field: np.ndarray, mask: np.ndarray, scan: Scan) -> Row:
    return Row(label, np.log(field) * mask, scan.grid, (-0.5, 0.5), "RdBu_r", unit="log gain")
