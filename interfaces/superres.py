"""Super-resolution."""

from typing import Any

from nipype.interfaces.base import File, traits

from ..algorithms.superres.interpolation import regrid_mask
from ..algorithms.superres.methods import SUPERRES, SuperresOptions
from ..reports.slices import Row, colour_fa, mosaic
from .base import MethodInputs, ScanOutputs, Step, StepInputs
from .record import Record
from .store import load_mask, load_scan, load_tensor, save_image, save_scan


class SuperResolve(Step):
    class input_spec(MethodInputs):
        resolution = traits.Float(mandatory=True)
        device = traits.Str(mandatory=True)

    class output_spec(ScanOutputs):
        mask = File()

    def perform(self, record: Record) -> dict[str, Any]:
        scan, mask = load_scan(self.inputs.scan), load_mask(self.inputs.mask)
        target = scan.grid.with_resolution(self.inputs.resolution)
        method = record.cite(SUPERRES.methods[self.inputs.method])
        fine = method(scan, mask, target, SuperresOptions(device=self.inputs.device))
        fine_mask = regrid_mask(mask, scan.grid, target)
        return {"scan": save_scan(fine), "mask": save_image("mask", fine_mask, target)}


class CompareGrids(Step):
    class input_spec(StepInputs):
        acquired_tensor = File(exists=True, mandatory=True)
        tensor = File(exists=True, mandatory=True)

    def perform(self, record: Record) -> dict[str, Any]:
        acquired, grid = load_tensor(self.inputs.acquired_tensor)
        fine, fine_grid = load_tensor(self.inputs.tensor)
        rows = [
            colour_fa("Acquired", acquired, grid),
            colour_fa("Fine", fine, fine_grid),
            Row("Acquired", acquired.md, grid, (0, 3e-3)),
            Row("Fine", fine.md, fine_grid, (0, 3e-3)),
        ]
        caption = (
            "Colour FA and MD on both grids. Detail finer than the acquired voxels is inferred."
        )
        record.figure("superres", mosaic(rows, acquired.s0 > 0, grid), "Super-resolution", caption)
        return {}
