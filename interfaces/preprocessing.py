"""The steps that read, denoise, unring and mask a series, and check its gradient table."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from nipype.interfaces.base import File, isdefined, traits

from ..algorithms.dwi.scan import Scan
from ..algorithms.dwi.weighting import TableOptions
from ..algorithms.errors import ScanWarning, warn
from ..algorithms.preprocess.gradient_check import check_table
from ..algorithms.preprocess.mask import brain_mask
from ..algorithms.preprocess.mask.given import given_mask
from ..algorithms.preprocess.methods import DENOISING, UNRINGING
from ..algorithms.preprocess.outliers.polarity import opposite_b0
from ..algorithms.preprocess.outliers.screening import read_screened
from ..reports.slices import Row, before_and_after, mosaic, window
from .base import MethodInputs, ScanInputs, ScanOutputs, Step, StepInputs, StepOutputs
from .recorder import Recorder
from .store import load_mask, load_object, load_scan, save_image, save_object, save_scan

_OPPOSITE = "it is a b0 of the opposite phase encoding"
_AS_PARTNER = "Stored as fmap/*_epi.nii.gz, it would let the distortion be corrected."


class Conform(Step):
    """Reads the series, which sets the acquired grid, and makes a first, rough brain mask.

    Volumes that are plainly ruined are left out here, before any step can spread their damage.
    """

    class input_spec(StepInputs):
        files = traits.Any(mandatory=True, desc="the series' SeriesFiles")
        digest = traits.Str(mandatory=True, desc="of their content")
        options = traits.Any(TableOptions(), usedefault=True)
        repair = traits.Bool(True, usedefault=True, desc="whether volumes may be left out")
        resolution = traits.List(desc="of a zero-filled series, in mm")
        slice_axis = traits.Int(desc="of an echo-planar series, which may hold both polarities")
        given_mask = File(exists=True, desc="the user's own")

    class output_spec(ScanOutputs):
        mask = File()
        volumes = File(desc="a VolumeLog")

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan, log = read_screened(self.inputs.files, self.inputs.options, self.inputs.repair)
        if log.derived_b0:
            recorder.describe("The b0 was derived from the scanner's ADC map, as S·exp(b·ADC).")
        if self.inputs.resolution:
            scan = replace(scan, resolution=np.array(self.inputs.resolution))
        mask = self._rough_mask(scan)
        if isdefined(axis := self.inputs.slice_axis) and log.comparable:
            reasons = dict.fromkeys(opposite_b0(scan, mask, axis, log), _OPPOSITE)
            kept, log = log.without(reasons, scan.gradients, self.inputs.repair, _AS_PARTNER)
            if not kept.all():
                mask = self._rough_mask(scan := scan.select(kept))
        return {
            "scan": save_scan(scan),
            "mask": save_image("mask", mask, scan.grid),
            "volumes": save_object("volumes", log),
        }

    def _rough_mask(self, scan: Scan) -> np.ndarray:
        """A first brain mask (X, Y, Z): the user's own, or else an automatic one.

        Only the final mask is judged, so this one warns of nothing.
        """
        if path := self.optional_path("given_mask"):
            return given_mask(path, scan)
        with warnings.catch_warnings(action="ignore", category=ScanWarning):
            return brain_mask(scan)


class CheckGradients(Step):
    """The step that detects flipped or swapped axes in the gradient table.

    It corrects the table if ``repair`` is set, and otherwise warns. It runs after motion
    correction and within the brain, since motion at the scalp passes for anisotropy.
    """

    class input_spec(ScanInputs):
        rotations = File(exists=True, desc="(N, 3) degrees, by which the head had turned")
        repair = traits.Bool(mandatory=True)

    output_spec = ScanOutputs

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        fault, confirmed = check_table(scan, load_mask(self.inputs.mask))
        if fault and self.inputs.repair:
            warn(
                f"In the .bvec file, {fault}. This was repaired, as --repair-gradients asks. "
                "Check the directions in the colour FA."
            )
            path = self.optional_path("rotations")
            return {"scan": save_scan(fault.repaired(scan, load_object(path) if path else None))}
        if fault:
            warn(
                f"WRONG GRADIENT TABLE: it seems that in the .bvec file {fault}. If so, all "
                "directions, FODs and tracts are wrong. Correct the file, or run again with "
                "--repair-gradients.",
                "fail",
            )
        elif not confirmed:
            recorder.record.notes.append(
                "The scan shows its fibres too weakly to tell whether the axes of the gradient "
                "table are right. The table was used as given."
            )
        return {"scan": self.inputs.scan}


class Denoise(Step):
    """Denoises the series on the acquired grid."""

    input_spec, output_spec = MethodInputs, ScanOutputs

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        mask = load_mask(self.inputs.mask)
        clean = recorder.cite(DENOISING.methods[self.inputs.method])(scan, mask)
        volume = int(scan.gradients.bvals.argmax())
        figure = before_and_after(scan.data[..., volume], clean.data[..., volume], mask, scan.grid)
        caption = f"Volume {volume}. The change should look like noise, with no anatomy in it."
        recorder.figure("denoising", figure, "Denoising", caption)
        return {"scan": save_scan(clean)}


class Unring(Step):
    """Removes Gibbs ringing on the acquired grid."""

    class input_spec(MethodInputs):
        slice_axis = traits.Int(mandatory=True, desc="the voxel axis across the slices")

    output_spec = ScanOutputs

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        mask = load_mask(self.inputs.mask)
        clean = recorder.cite(UNRINGING.methods[self.inputs.method])(scan, self.inputs.slice_axis)
        figure = before_and_after(scan.mean_b0, clean.mean_b0, mask, scan.grid)
        caption = "The mean b0. The change should be ripples beside sharp edges."
        if self.inputs.method == "subvoxel":
            axis = "ijk"[self.inputs.slice_axis]
            caption += f" Slices were taken to be stacked along axis {axis}."
        recorder.figure("unringing", figure, "Gibbs removal", caption)
        return {"scan": save_scan(clean)}


class MaskBrain(Step):
    """Makes the final brain mask (X, Y, Z) of the corrected series, on the acquired grid."""

    class input_spec(StepInputs):
        scan = File(exists=True, mandatory=True)
        given_mask = File(exists=True, desc="the user's own")

    class output_spec(StepOutputs):
        mask = File()

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        path = self.optional_path("given_mask")
        grid = scan.grid
        mask = given_mask(path, scan) if path else brain_mask(scan)
        if path:
            recorder.describe("The brain mask was given.")
        elif scan.mean_b0[~mask].any():
            recorder.describe(
                "The brain was masked from the mean weighted and b0 images, by a network trained "
                "on synthetic heads."
            )
        else:
            recorder.describe(
                "The scan had been stripped of its skull, and kept its outline as its mask."
            )
        recorder.record.quality["brain_volume_ml"] = float(mask.sum() * grid.voxel_volume / 1000)
        images = {"Mean b0": scan.mean_b0, "Mean weighted": scan.mean_weighted}
        rows = [Row(name, im, grid, window(im, mask), outline=mask) for name, im in images.items()]
        caption = "The outline should hold the whole brain, and neither scalp nor eyes."
        recorder.figure("mask", mosaic(rows, mask, grid), "Brain mask", caption)
        return {"mask": save_image("mask", mask, grid)}
