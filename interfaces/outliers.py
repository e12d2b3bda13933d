"""The step that repairs lost slices, and leaves out volumes that disagree once aligned."""

from dataclasses import replace
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..algorithms.dwi.scan import Scan
from ..algorithms.errors import warn
from ..algorithms.preprocess.methods import OUTLIERS
from ..algorithms.preprocess.motion.correction import Motion
from ..algorithms.preprocess.outliers.screening import VolumeLog
from ..algorithms.preprocess.outliers.slices import find_outliers
from ..algorithms.preprocess.prediction import predictable
from ..reports.slices import Row, mosaic, window
from .base import ScanInputs, ScanOutputs, Step
from .recorder import Recorder
from .store import load_mask, load_object, load_scan, save_object, save_scan

#: A warning names at most this many volumes. The table of volumes has all.
_MOST_NAMED = 12
#: A larger share of lost slices asks for a look at the scan. The real scans have up to 0.6%.
_MANY_LOST = 0.02


class RepairOutliers(Step):
    """The step that replaces slices with signal dropout, and leaves out ruined volumes.

    It works before any resampling. Without a ``method`` it only warns. The volumes that it leaves
    out are also removed from the ``raw`` series and from the ``motion`` estimate.
    """

    class input_spec(ScanInputs):
        raw = File(exists=True, mandatory=True)
        volumes = File(exists=True, mandatory=True, desc="a VolumeLog")
        motion = File(exists=True)
        method = traits.Str()
        slice_axis = traits.Int(mandatory=True)
        per_volume_bias = traits.Bool(
            mandatory=True, desc="whether each volume has its own bias field"
        )

    class output_spec(ScanOutputs):
        raw = File()
        volumes = File()
        motion = File()

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        mask = load_mask(self.inputs.mask)
        path = self.optional_path("motion")
        log: VolumeLog = load_object(self.inputs.volumes)
        motion: Motion = load_object(path) if path else Motion.at_rest(scan, mask)
        geometry = (mask, motion.voxel_maps, self.inputs.slice_axis)
        repair = bool(self.inputs.method)
        findings = find_outliers(scan, *geometry, self.inputs.per_volume_bias)
        numbers = log.numbers.tolist()
        kept, log = log.without(findings.ruined, scan.gradients, repair)
        lost, unpredicted = (
            {
                numbers[index]: np.flatnonzero(marks[index]).tolist()
                for index in np.flatnonzero(kept & marks.any(axis=1))
            }
            for marks in (findings.dropped, findings.unpredicted)
        )
        if unpredicted:
            warn(
                f"{_where_lost(unpredicted)} No other volume predicts these slices, so they were "
                "kept, and their diffusivity is wrong. Do not measure in them, or scan again."
            )
        replaces = repair and predictable(scan.gradients).any()
        method = recorder.cite(OUTLIERS.methods[self.inputs.method]) if replaces else None
        mended = method(scan, *geometry, findings) if method and lost else scan
        if method and lost:
            count = sum(map(len, lost.values()))
            recorder.describe(f"Of the slices, {count} had lost signal and got their prediction.")
        if ruined := len(log.left_out):
            recorder.describe(f"Of the volumes, {ruined} had to be left out.")
        if lost:
            _warn_of_slices(lost, repair, many=findings.dropped[kept].mean() > _MANY_LOST)
            worst = max(lost, key=lambda number: len(lost[number]))
            _show(recorder, scan, mended, mask, numbers.index(worst), worst, lost[worst])
        misfit = dict(zip(numbers, findings.misfit.tolist(), strict=True))
        log = replace(log, misfit=misfit, replaced=lost if repair else {})
        whole = bool(kept.all())
        changed = mended is not scan
        del scan
        return {
            "scan": save_scan(mended if whole else mended.select(kept))
            if changed or not whole
            else self.inputs.scan,
            "raw": self.inputs.raw
            if whole
            else save_scan(load_scan(self.inputs.raw).select(kept), "raw"),
            "volumes": save_object("volumes", log),
            "motion": save_object("motion", motion.select(kept)),
        }


def _where_lost(lost: dict[int, list[int]]) -> str:
    named = [
        f"volume {number} (slice{'s' * (len(slices) > 1)} {', '.join(map(str, slices))})"
        for number, slices in lost.items()
    ]
    more = f", and {len(named) - _MOST_NAMED} more volumes" if named[_MOST_NAMED:] else ""
    return f"Counting from 0, signal was lost in {', '.join(named[:_MOST_NAMED])}{more}."


def _warn_of_slices(lost: dict[int, list[int]], replaced: bool, many: bool) -> None:
    outcome = (
        "These slices were replaced by what the other volumes, or the slices beside them, predict."
        if replaced
        else "These slices were kept, as --outliers none asks, and they raise FA and MD."
    )
    warn(
        f"{_where_lost(lost)} {outcome}",
        "fail" if not replaced and many else "check" if many or not replaced else "pass",
    )


def _show(
    recorder: Recorder,
    before: Scan,
    after: Scan,
    mask: np.ndarray,
    index: int,
    number: int,
    slices: list[int],
) -> None:
    limits = window(after.data[..., index], mask)
    rows = [
        Row(label, scan.data[..., index], scan.grid, limits)
        for label, scan in (("Before", before), ("After", after))
    ]
    caption = (
        f"Volume {number}, which lost the most slices ({len(slices)}). No dark band should remain."
    )
    recorder.figure("outliers", mosaic(rows, mask, before.grid), "Lost slices", caption)
