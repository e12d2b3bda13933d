"""The steps that super-resolve a series, and draw the result beside the acquired one."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..algorithms.dwi.grids import Grid
from ..algorithms.dwi.sampling import regrid_mask
from ..algorithms.superres.methods import SUPERRES, SuperresOptions
from ..algorithms.superres.misfit import misfit
from ..reports.slices import Row, colour_fa, diffusivity_row, mosaic
from .base import MethodInputs, ScanOutputs, Step, StepInputs
from .recorder import Recorder
from .store import load_mask, load_scan, load_tensor, save_image, save_scan


class SuperResolve(Step):
    """The step that super-resolves a series to voxels of ``resolution`` mm.

    It also resamples the mask, and records the result's misfit to the acquired series.
    """

    class input_spec(MethodInputs):
        resolution = traits.Float(mandatory=True)
        device = traits.Str(mandatory=True)
        weights = File(exists=True)

    class output_spec(ScanOutputs):
        mask = File()

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        mask = load_mask(self.inputs.mask)
        target = scan.grid.with_resolution(self.inputs.resolution)
        method = recorder.cite(SUPERRES.methods[self.inputs.method])
        options = SuperresOptions(self.inputs.device, self.optional_path("weights"))
        fine = method(scan, mask, target, options)
        if options.weights and self.inputs.method == "diffsr":
            recorder.describe(f"The network's weights were those of {options.weights.name}.")
        _report_misfit(recorder, misfit(fine, scan, mask), mask, scan.grid)
        fine_mask = regrid_mask(mask, scan.grid, target)
        return {"scan": save_scan(fine), "mask": save_image("mask", fine_mask, target)}


class CompareGrids(Step):
    """Draws colour FA and MD of the acquired grid beside those of the fine one."""

    class input_spec(StepInputs):
        acquired_tensor = File(exists=True, mandatory=True)
        tensor = File(exists=True, mandatory=True)

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        acquired, grid = load_tensor(self.inputs.acquired_tensor)
        fine, fine_grid = load_tensor(self.inputs.tensor)
        rows = [
            colour_fa("FA, acquired", acquired, grid),
            colour_fa("FA, fine", fine, fine_grid),
            diffusivity_row("MD, acquired", acquired.md, grid),
            diffusivity_row("MD, fine", fine.md, fine_grid),
        ]
        caption = (
            "Colour FA and MD on both grids. Detail finer than the acquired voxels is inferred."
        )
        recorder.figure(
            "superres", mosaic(rows, acquired.s0 > 0, grid), "Super-resolution", caption
        )
        return {}


def _report_misfit(recorder: Recorder, image: np.ndarray, mask: np.ndarray, grid: Grid) -> None:
    median = float(np.median(image[mask]))
    recorder.record.quality["superres_misfit_percent"] = median
    figure = mosaic([Row("Misfit", image, grid, (0, 20), "magma", unit="% of b0")], mask, grid)
    caption = (
        "The fine series, blurred back to the acquired grid, against the measured one: the RMS "
        f"difference over volumes, with a median of {median:.1f}% of b0. Expect noise and the "
        "edges of fluid. A bright patch within tissue is not supported by the measurement."
    )
    recorder.figure("misfit", figure, "Misfit of the fine series", caption)
