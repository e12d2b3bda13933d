"""The corrected series and its tensor maps, on either grid."""

from typing import Any

from nipype.interfaces.base import File, traits

from ..algorithms.dwi.adc import fit_adc
from ..algorithms.dwi.tensor import fit_tensor, tensor_volumes
from ..algorithms.errors import warn
from ..reports.slices import Row, colour_fa, mosaic, window
from .base import ScanInputs, Step, StepOutputs
from .recorder import Record
from .store import load_mask, load_scan, save_tensor

DIFFUSIVITY_UNITS = "mm^2/s"
SCALAR_MAPS = {
    "fa": {"Description": "Fractional anisotropy"},
    "md": {"Description": "Mean diffusivity", "Units": DIFFUSIVITY_UNITS},
    "ad": {"Description": "Axial diffusivity", "Units": DIFFUSIVITY_UNITS},
    "rd": {"Description": "Radial diffusivity", "Units": DIFFUSIVITY_UNITS},
}
TENSOR_MODEL = {
    "Description": "Diffusion tensor",
    "Parameters": {"FitMethod": "iwls", "Iterations": 2},
}
ADC_MAPS: dict[str, dict[str, Any]] = {
    "adc": {"Description": "Apparent diffusion coefficient", "Units": DIFFUSIVITY_UNITS},
    "trace": {"Description": "Geometric mean of the highest shell"},
}
ADC_MODEL = {"Description": "Mono-exponential decay", "Parameters": {"FitMethod": "ols"}}


class GridInputs(ScanInputs):
    fine = traits.Bool(False, usedefault=True, desc="whether this is the super-resolved grid")


def map_name(model: str, parameter: str, fine: bool) -> str:
    return f"model-{model.replace('-', '')}_param-{parameter}{'_res-sr' * fine}_dwimap"


def orientation(kind: str, **details: Any) -> dict[str, Any]:
    """The sidecar entry of an image whose volumes encode directions in world RAS+."""
    return {"Type": kind, "EncodingAxis": 3, "Reference": "xyz", **details}


class SaveSeries(Step):
    class input_spec(GridInputs):
        metadata = traits.Dict(mandatory=True, desc="what stays true of the input's sidecar")

    def perform(self, record: Record) -> dict[str, Any]:
        scan, prefix = load_scan(self.inputs.scan), "res-sr_" * self.inputs.fine
        record.series(f"{prefix}desc-preproc_dwi", scan, **self.inputs.metadata)
        record.image(
            f"{prefix}desc-brain_mask", load_mask(self.inputs.mask), scan.grid, Type="Brain"
        )
        return {}


class FitTensor(Step):
    input_spec = GridInputs

    class output_spec(StepOutputs):
        tensor = File()

    def perform(self, record: Record) -> dict[str, Any]:
        scan, mask, fine = (
            load_scan(self.inputs.scan),
            load_mask(self.inputs.mask),
            self.inputs.fine,
        )
        tensor, grid = fit_tensor(scan, mask), scan.grid
        highest = scan.gradients.bvals[tensor_volumes(scan.gradients)].max()
        record.describe(
            f"Tensors were fitted to the volumes up to b={highest:.0f} s/mm² by iteratively "
            "weighted least squares (Veraart 2013).",
            "Veraart J et al. (2013). Weighted linear least squares estimation of diffusion MRI "
            "parameters: strengths, limitations, and pitfalls. NeuroImage 81:335-346.",
        )
        sidecars: dict[str, dict[str, Any]] = {
            **SCALAR_MAPS,
            "v1": {
                "Description": "Principal eigenvector",
                "OrientationEncoding": orientation("unit3vector"),
            },
            "diffusivity": {
                "Description": "Tensor components xx, xy, xz, yy, yz, zz",
                "Units": DIFFUSIVITY_UNITS,
                "OrientationEncoding": orientation("tensor", TensorRank=2),
            },
        }
        for name, sidecar in sidecars.items():
            record.image(
                map_name("tensor", name, fine),
                getattr(tensor, name),
                grid,
                Model=TENSOR_MODEL,
                **sidecar,
            )
        if not fine:
            rows = [
                colour_fa("Colour FA", tensor, grid),
                Row("FA (0 to 0.8)", tensor.fa, grid, (0, 0.8)),
                Row("MD (0 to 0.003 mm²/s)", tensor.md, grid, (0, 3e-3)),
            ]
            caption = (
                "Red is left-right, green front-back, blue up-down. With the head upright, the "
                "corpus callosum is red at the midline and the internal capsule is blue."
            )
            record.figure("tensor", mosaic(rows, mask, grid), "Tensor maps", caption)
        return {"tensor": save_tensor(tensor, grid)}


class FitAdc(Step):
    input_spec = GridInputs

    def perform(self, record: Record) -> dict[str, Any]:
        scan, mask, fine = (
            load_scan(self.inputs.scan),
            load_mask(self.inputs.mask),
            self.inputs.fine,
        )
        (adc, trace), grid = fit_adc(scan, mask), scan.grid
        warn(
            "Tensors, FODs and tracts need 6 well spread directions, and this scan has "
            f"{scan.gradients.direction_count}. Only ADC and trace maps were made."
        )
        record.describe("The ADC was fitted as the slope of the log signal against the b-value.")
        for (name, sidecar), image in zip(ADC_MAPS.items(), (adc, trace), strict=True):
            record.image(map_name("adc", name, fine), image, grid, Model=ADC_MODEL, **sidecar)
        if not fine:
            rows = [
                Row("ADC (0 to 0.003 mm²/s)", adc, grid, (0, 3e-3)),
                Row("Trace", trace, grid, window(trace, mask)),
            ]
            caption = "With fewer than three directions, both depend on the fibres' direction."
            record.figure("adc", mosaic(rows, mask, grid), "ADC and trace", caption)
        return {}
