"""The step that predicts further gradient directions (angular upsampling)."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..algorithms.dwi.gradients import Gradients
from ..algorithms.superres.angular import predicted_volumes
from ..algorithms.superres.methods import UPSAMPLING, SuperresOptions
from ..outputs import names
from ..reports.slices import Row, mosaic, window
from .base import Step, StepOutputs
from .maps import GridInputs
from .recorder import Recorder
from .store import load_mask, load_scan, save_scan


class UpsampleDirections(Step):
    """The step that predicts a series' volumes for other gradients (angular upsampling).

    ``bvals`` are in s/mm² and ``directions`` in world RAS+. It works on the finest grid. The
    result is for FODs alone, and no tensor may be fitted to it.
    """

    class input_spec(GridInputs):
        method = traits.Str(mandatory=True)
        bvals = traits.List(mandatory=True, desc="in s/mm²")
        directions = traits.List(mandatory=True, desc="in world RAS+")
        device = traits.Str(mandatory=True)
        weights = File(exists=True)

    class output_spec(StepOutputs):
        upsampled_scan = File()

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        mask = load_mask(self.inputs.mask)
        table = Gradients(np.array(self.inputs.bvals), np.array(self.inputs.directions))
        method = recorder.cite(UPSAMPLING.methods[self.inputs.method])
        options = SuperresOptions(self.inputs.device, self.optional_path("weights"))
        dense = method(scan, mask, table, options)
        predicted = predicted_volumes(scan.gradients, table)
        recorder.series(
            names.UPSAMPLED_SERIES(res=names.res(self.inputs.fine)),
            dense,
            Description=method.description,
            PredictedVolumes=predicted,
        )
        if predicted:
            shown = predicted[0]
            nearest = np.abs(scan.gradients.directions @ table.directions[shown]).argmax()
            images = {
                "Predicted": dense.data[..., shown],
                "Nearest given": scan.data[..., nearest],
            }
            rows = [Row(name, im, scan.grid, window(im, mask)) for name, im in images.items()]
            caption = f"One of {len(predicted)} predicted volumes. They add no measurement."
            recorder.figure(
                "upsampling", mosaic(rows, mask, scan.grid), "Angular upsampling", caption
            )
        return {"upsampled_scan": save_scan(dense)}
