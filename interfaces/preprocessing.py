"""Reading, masking, denoising, unringing and motion correction."""

from dataclasses import replace
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..algorithms.dwi.files import read_series
from ..algorithms.dwi.scan import Scan
from ..algorithms.errors import warn
from ..algorithms.preprocess.gradient_check import check_table
from ..algorithms.preprocess.mask import brain_mask
from ..algorithms.preprocess.methods import DENOISING, UNRINGING
from ..algorithms.preprocess.motion.methods import MOTION
from ..reports.plots import motion_plot
from ..reports.slices import Row, before_and_after, mosaic, window
from .base import MethodInputs, ScanInputs, ScanOutputs, Step, StepInputs, StepOutputs
from .recorder import Record
from .store import load_array, load_mask, load_scan, save_array, save_image, save_scan


class Conform(Step):
    """Reads the series, and makes the rough mask that the first corrections work in."""

    class input_spec(StepInputs):
        files = traits.Any(mandatory=True, desc="the series' SeriesFiles")
        digest = traits.Str(mandatory=True, desc="of their content")
        resolution = traits.List(desc="of a zero-filled series, in mm")

    class output_spec(ScanOutputs):
        raw_scan = File()
        mask = File()

    def perform(self, record: Record) -> dict[str, Any]:
        scan = read_series(self.inputs.files)
        if self.inputs.resolution:
            scan = replace(scan, resolution=np.array(self.inputs.resolution))
        path = save_scan(scan)
        return {
            "scan": path,
            "raw_scan": path,
            "mask": save_image("mask", brain_mask(scan), scan.grid),
        }


class CheckGradients(Step):
    """It judges the aligned brain, since motion at the scalp passes for anisotropy."""

    class input_spec(ScanInputs):
        rotations = File(exists=True, desc="by which motion correction turned the gradients")
        repair = traits.Bool(mandatory=True)

    output_spec = ScanOutputs

    def perform(self, record: Record) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        fault, confirmed = check_table(scan, load_mask(self.inputs.mask))
        if fault and self.inputs.repair:
            warn(f"In the .bvec file, {fault}. This was repaired, as --repair-gradients asks.")
            path = self.optional_path("rotations")
            scan = fault.repaired(scan, load_array(path) if path else None)
        elif fault:
            warn(
                f"WRONG GRADIENT TABLE: it seems that in the .bvec file {fault}. If so, all "
                "directions, FODs and tracts are wrong. Correct the file, or run again with "
                "--repair-gradients."
            )
        elif not confirmed:
            record.account.notes.append(
                "The scan shows its fibres too weakly to tell whether the axes of the gradient "
                "table are right. The table was used as given."
            )
        return {"scan": save_scan(scan)}


class Denoise(Step):
    input_spec, output_spec = MethodInputs, ScanOutputs

    def perform(self, record: Record) -> dict[str, Any]:
        scan, mask = load_scan(self.inputs.scan), load_mask(self.inputs.mask)
        clean = record.cite(DENOISING.methods[self.inputs.method])(scan, mask)
        volume = int(scan.gradients.bvals.argmax())
        figure = before_and_after(scan.data[..., volume], clean.data[..., volume], mask, scan.grid)
        caption = f"Volume {volume}. The change should look like noise, with no anatomy in it."
        record.figure("denoising", figure, "Denoising", caption)
        return {"scan": save_scan(clean)}


class Unring(Step):
    class input_spec(MethodInputs):
        across = traits.Int(mandatory=True, desc="the voxel axis across the slices")

    output_spec = ScanOutputs

    def perform(self, record: Record) -> dict[str, Any]:
        scan, mask = load_scan(self.inputs.scan), load_mask(self.inputs.mask)
        clean = record.cite(UNRINGING.methods[self.inputs.method])(scan, self.inputs.across)
        figure = before_and_after(scan.mean_b0, clean.mean_b0, mask, scan.grid)
        caption = "The mean b0. The change should be ripples beside sharp edges."
        if self.inputs.method == "subvoxel":
            caption += f" Slices were taken to be stacked along axis {'ijk'[self.inputs.across]}."
        record.figure("unringing", figure, "Gibbs removal", caption)
        return {"scan": save_scan(clean)}


class CorrectMotion(Step):
    input_spec = MethodInputs

    class output_spec(ScanOutputs):
        aligned_scan = File()
        rotations = File()

    def perform(self, record: Record) -> dict[str, Any]:
        scan, mask = load_scan(self.inputs.scan), load_mask(self.inputs.mask)
        result = record.cite(MOTION.methods[self.inputs.method])(scan, mask)
        moved = result.displacement
        record.account.quality |= {
            "motion_mean_mm": float(moved.mean()),
            "motion_max_mm": float(moved.max()),
            "motion_per_volume_mm": moved.tolist(),
        }
        if moved.max() > 2 * scan.true_voxel_size.max():
            warn(
                f"Volume {moved.argmax()} was displaced by {moved.max():.1f} mm. Motion during a "
                "volume cannot be corrected, so look at that volume."
            )
        plot = motion_plot(result.translations, result.rotations, moved)
        record.figure("motion", plot, "Head motion", "The pose relative to the first b0.")
        worst = int(moved.argmax())
        rows = [
            _volume_row(label, each, worst, mask)
            for label, each in (("Before", scan), ("After", result.scan))
        ]
        caption = f"Volume {worst}, which moved most, under one fixed outline of the brain."
        record.figure("realignment", mosaic(rows, mask, scan.grid), "Motion correction", caption)
        path = save_scan(result.scan)
        rotations = save_array("rotations", result.rotations)
        return {"scan": path, "aligned_scan": path, "rotations": rotations}


def _volume_row(label: str, scan: Scan, volume: int, mask: np.ndarray) -> Row:
    image = scan.data[..., volume]
    return Row(label, image, scan.grid, window(image, mask), outline=mask)


class MaskBrain(Step):
    class input_spec(StepInputs):
        scan = File(exists=True, mandatory=True)

    class output_spec(StepOutputs):
        mask = File()

    def perform(self, record: Record) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        mask, grid = brain_mask(scan), scan.grid
        record.describe(
            "The brain was masked from the mean weighted and b0 images, by a network trained on "
            "synthetic heads."
        )
        record.account.quality["brain_volume_ml"] = float(mask.sum() * grid.voxel_volume / 1000)
        images = {"Mean b0": scan.mean_b0, "Mean weighted": scan.mean_weighted}
        rows = [Row(name, im, grid, window(im, mask), outline=mask) for name, im in images.items()]
        caption = "The outline should hold the whole brain, and neither scalp nor eyes."
        record.figure("mask", mosaic(rows, mask, grid), "Brain mask", caption)
        return {"mask": save_image("mask", mask, grid)}
