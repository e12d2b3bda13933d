"""Estimating head motion, and the one resampling of the acquired grid."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File

from ..algorithms.dwi.scan import Scan
from ..algorithms.errors import warn
from ..algorithms.preprocess.motion.correction import Motion
from ..algorithms.preprocess.motion.methods import MOTION
from ..reports.plots import motion_plot
from ..reports.slices import Row, mosaic, window
from .base import MethodInputs, ScanInputs, ScanOutputs, Step, StepOutputs
from .recorder import Recorder
from .store import load_mask, load_object, load_scan, save_object, save_scan

#: A head that moves by more than this many voxels between volumes has likely moved within one too.
#: Chosen by hand.
_LARGE_MOVE = 2


class EstimateMotion(Step):
    """Finds each volume's pose and distortion on the acquired grid, and changes no image."""

    input_spec = MethodInputs

    class output_spec(StepOutputs):
        motion = File(desc="a Motion")

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan, mask = load_scan(self.inputs.scan), load_mask(self.inputs.mask)
        motion: Motion = recorder.cite(MOTION.methods[self.inputs.method])(scan, mask)
        moved = motion.displacement
        recorder.record.quality |= {
            "motion_mean_mm": float(moved.mean()),
            "motion_max_mm": float(moved.max()),
            "motion_per_volume_mm": moved.tolist(),
        }
        if moved.max() > _LARGE_MOVE * scan.acquired_voxel_size.max():
            warn(
                f"Volume {moved.argmax()} was displaced by {moved.max():.1f} mm. Motion during a "
                "volume cannot be corrected, so look at that volume."
            )
        plot = motion_plot(motion.translations, motion.rotations, moved)
        recorder.figure("motion", plot, "Head motion", "The pose relative to the first b0.")
        return {"motion": save_object("motion", motion)}


class Resample(Step):
    """Undoes the motion on the acquired grid, by interpolating each volume once.

    Any further distortion belongs among its inputs.
    """

    class input_spec(ScanInputs):
        motion = File(exists=True, mandatory=True)

    output_spec = ScanOutputs

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan, mask = load_scan(self.inputs.scan), load_mask(self.inputs.mask)
        motion: Motion = load_object(self.inputs.motion)
        aligned, worst = motion.apply(scan), int(motion.displacement.argmax())
        rows = [_row("Before", scan, worst, mask), _row("After", aligned, worst, mask)]
        caption = f"Volume {worst}, which moved most, under one fixed outline of the brain."
        recorder.figure("realignment", mosaic(rows, mask, scan.grid), "Motion correction", caption)
        return {"scan": save_scan(aligned)}


def _row(label: str, scan: Scan, volume: int, mask: np.ndarray) -> Row:
    image = scan.data[..., volume]
    return Row(label, image, scan.grid, window(image, mask), outline=mask)
