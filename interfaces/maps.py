"""The steps that save a corrected series and its tensor or ADC maps, acquired or fine."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits
from scipy import ndimage

from ..algorithms.dwi.adc import fit_adc
from ..algorithms.dwi.grids import Grid
from ..algorithms.dwi.measures import ADC_MEASURES, DIFFUSIVITY_UNITS, TENSOR_MEASURES
from ..algorithms.dwi.tensor import fit_tensor, tensor_volumes
from ..algorithms.errors import note
from ..outputs import names
from ..reports.slices import Row, colour_fa, diffusivity_row, fa_row, mosaic, window
from ..reports.viewer import slice_stack, thumbnail
from .base import ScanInputs, Step, StepOutputs
from .recorder import INFERRED_BITS, SERIES_BITS, Recorder
from .store import load_mask, load_scan, save_tensor

TENSOR_MODEL = {
    "Description": "Diffusion tensor",
    "Parameters": {"FitMethod": "iwls", "Iterations": 2},
}
ADC_MODEL = {"Description": "Mono-exponential decay", "Parameters": {"FitMethod": "ols"}}
#: Further from the brain than this, in mm, a fine series is only interpolated, and is not stored.
_FINE_MARGIN = 15.0


class GridInputs(ScanInputs):
    """The inputs of a step that runs on either the acquired or the super-resolved grid.

    ``fine`` is true on the latter, and decides the names of the step's files. ``final`` says that
    no finer grid follows.
    """

    fine = traits.Bool(False, usedefault=True, desc="whether this is the super-resolved grid")
    final = traits.Bool(True, usedefault=True, desc="whether no finer grid follows")


def orientation(kind: str, **details: Any) -> dict[str, Any]:
    """The ``OrientationEncoding`` entry in the sidecar of an image of directions in world RAS+.

    ``kind`` is its ``Type``, such as ``sh`` or ``unit3vector``, and ``details`` are further keys.
    """
    return {"Type": kind, "EncodingAxis": 3, "Reference": "xyz", **details}


class SaveSeries(Step):
    """Saves a corrected series and its mask as derivatives, on the acquired or the fine grid."""

    class input_spec(GridInputs):
        metadata = traits.Dict(mandatory=True, desc="what stays true of the input's sidecar")

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        res = names.res(self.inputs.fine)
        mask = load_mask(self.inputs.mask)
        bits = INFERRED_BITS if self.inputs.fine else SERIES_BITS
        if self.inputs.fine:
            distance = ndimage.distance_transform_edt(~mask, scan.grid.voxel_size)
            scan.data[distance > _FINE_MARGIN] = 0
        recorder.series(names.SERIES(res=res), scan, bits, **self.inputs.metadata)
        recorder.image(names.MASK(res=res), mask, scan.grid, Type="Brain")
        return {}


class FitTensor(Step):
    """Fits the tensor in mm²/s and world RAS+, and saves its maps on the series' grid."""

    input_spec = GridInputs

    class output_spec(StepOutputs):
        tensor = File()

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        mask = load_mask(self.inputs.mask)
        fine = self.inputs.fine
        tensor = fit_tensor(scan, mask)
        grid = scan.grid
        highest = scan.gradients.bvals[tensor_volumes(scan.gradients)].max()
        recorder.describe(
            f"Tensors were fitted to the volumes up to b={highest:.0f} s/mm² by iteratively "
            "weighted least squares (Veraart 2013).",
            "Veraart J et al. (2013). Weighted linear least squares estimation of diffusion MRI "
            "parameters: strengths, limitations, and pitfalls. NeuroImage 81:335-346.",
        )
        sidecars: dict[str, dict[str, Any]] = {
            **{name: measure.sidecar for name, measure in TENSOR_MEASURES.items()},
            "v1": {
                "Description": "Principal eigenvector",
                "OrientationEncoding": orientation("unit3vector"),
            },
            "diffusivity": {
                "Description": "Tensor components xx, xy, xz, yy, yz, zz. MRtrix3 needs another "
                "order: mrconvert -coord 3 0,3,5,1,2,4",
                "Units": DIFFUSIVITY_UNITS,
                "OrientationEncoding": orientation("tensor", TensorRank=2),
            },
        }
        for name, sidecar in sidecars.items():
            recorder.image(
                names.MODEL_MAP(model="tensor", param=name, res=names.res(fine)),
                getattr(tensor, name),
                grid,
                Model=TENSOR_MODEL,
                **sidecar,
            )
        rows = [
            colour_fa("Colour FA", tensor, grid),
            fa_row("FA", tensor.fa, grid),
            diffusivity_row("MD", tensor.md, grid),
        ]
        if self.inputs.final:
            _record_slices(recorder, rows, mask, grid)
            caption = (
                "Red is left-right, green front-back, blue up-down. With the head upright, the "
                "corpus callosum is red at the midline and the internal capsule is blue."
            )
            recorder.figure("tensor", mosaic(rows, mask, grid), "Tensor maps", caption)
        return {"tensor": save_tensor(tensor, grid)}


class FitAdc(Step):
    """The step that fits and saves the ADC in mm²/s and the trace-weighted image.

    It is for a series with too few directions for a tensor. Both maps are on the series' grid.
    """

    input_spec = GridInputs

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        mask = load_mask(self.inputs.mask)
        fine = self.inputs.fine
        adc, trace = fit_adc(scan, mask)
        grid = scan.grid
        note(
            "Tensors, FODs and tracts need 6 well spread directions, and this scan has "
            f"{scan.gradients.weighting}. It gets ADC and trace maps."
        )
        recorder.describe("The ADC was fitted as the slope of the log signal against the b-value.")
        for (name, measure), image in zip(ADC_MEASURES.items(), (adc, trace), strict=True):
            file = names.MODEL_MAP(model="adc", param=name, res=names.res(fine))
            recorder.image(file, image, grid, Model=ADC_MODEL, **measure.sidecar)
        rows = [diffusivity_row("ADC", adc, grid), Row("Trace", trace, grid, window(trace, mask))]
        if self.inputs.final:
            _record_slices(recorder, rows, mask, grid)
            caption = "Restricted diffusion is dark in the ADC, and bright in the trace image."
            if 0 < scan.gradients.direction_count < 3:
                caption += " With so few directions, both depend on the fibres' direction."
            recorder.figure("adc", mosaic(rows, mask, grid), "ADC and trace", caption)
        return {}


def _record_slices(recorder: Recorder, rows: list[Row], mask: np.ndarray, grid: Grid) -> None:
    caption = (
        f"{', '.join(row.label for row in rows)}, from the bottom of the brain up, on the scales "
        "of the figure below. L and R mark the subject's sides. Drag the slider, or click the "
        "picture and use the wheel or the arrow keys."
    )
    recorder.figure("slices", slice_stack(rows, mask, grid), "All slices", caption)
    recorder.figure("thumbnail", thumbnail(rows[::2], mask, grid), "Thumbnail", "")
