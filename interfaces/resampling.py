"""The one resampling of the acquired grid, which also joins a session's runs."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, isdefined, traits
from scipy.spatial.transform import Rotation

from ..algorithms.dwi.scan import Scan
from ..algorithms.errors import warn
from ..algorithms.preprocess.outliers.screening import VolumeLog
from ..algorithms.preprocess.runs.combination import Run, combine, warn_of_opposite_runs
from ..outputs import names
from ..reports.plots import motion_plot
from ..reports.slices import Row, mosaic, window
from .base import ScanInputs, ScanOutputs, Step, StepInputs, StepOutputs
from .recorder import Recorder
from .store import load_mask, load_object, load_scan, save_object, save_scan

#: A head that moves by more than this many voxels between volumes has likely moved within one too.
#: Chosen by hand.
_LARGE_MOVE = 2
_COLUMNS = {
    "run": "The series that the volume is from",
    "volume": "Its place in that series, counting from 0",
    "b_value": "In s/mm^2",
    "output_volume": "Its place in the corrected series, or n/a if it was left out",
    "displacement_mm": "The mean over the brain of its displacement from the run's first b0",
    **{f"trans_{axis}": f"The head's translation along {axis} (RAS+), in mm" for axis in "xyz"},
    **{f"rot_{axis}": f"The head's rotation about {axis} (RAS+), in degrees" for axis in "xyz"},
    "misfit_percent": "RMS difference from the other volumes of its b-value, in its intact slices",
    "slices_replaced": "How many of its slices were replaced by their prediction",
    "replaced": "Which slices those are, counting from 0",
    "left_out": "Why it was left out",
}
_POSE_COLUMNS = (
    "displacement_mm",
    *(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"),
)


class CollectRun(Step):
    """The step that gathers one run's series, mask, motion and distortion for resampling.

    It appends their paths, and that of the log of volumes, to the list of the scan's ``earlier``
    runs.
    """

    class input_spec(ScanInputs):
        name = traits.Str(mandatory=True)
        volumes = File(exists=True, mandatory=True, desc="a VolumeLog")
        motion = File(exists=True, mandatory=True)
        distortion = File(exists=True)
        earlier = File(exists=True)

    class output_spec(StepOutputs):
        runs = File()

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        earlier = self.optional_path("earlier")
        fields = ("scan", "mask", "volumes", "motion", "distortion")
        files = {field: self.optional_path(field) for field in fields}
        runs = [*(load_object(earlier) if earlier else []), (self.inputs.name, files)]
        return {"runs": save_object("runs", runs)}


class Resample(Step):
    """The step that corrects motion and distortion with one interpolation, and joins the runs.

    The result has the grid and head pose of the ``main_run``. The step also writes a table of each
    volume's motion and replaced slices.
    """

    class input_spec(StepInputs):
        runs = File(exists=True, mandatory=True, desc="from CollectRun")
        main_run = traits.Int(mandatory=True, desc="the run whose grid and pose the result has")
        slice_axis = traits.Int(
            desc="of echo-planar runs that may be opposite, unknown to the plan"
        )

    class output_spec(ScanOutputs):
        rotations = File(desc="(N, 3) rotation vectors in degrees, by which the head had turned")

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        collected = load_object(self.inputs.runs)
        runs = [_load_run(name, files) for name, files in collected]
        logs: list[VolumeLog] = [load_object(files["volumes"]) for _, files in collected]
        main = runs[self.inputs.main_run]
        moves = [np.eye(4)]
        if len(runs) > 1:
            joined = combine(runs, main)
            if isdefined(self.inputs.slice_axis):
                warn_of_opposite_runs(runs, main, self.inputs.slice_axis)
            scan, moves = joined.scan, joined.moves
            _record_combination(recorder, runs, main, joined.factors, scan)
        else:
            scan = main.corrected()
        start = 0
        for run, log in zip(runs, logs, strict=True):
            recorder.run = run.name if len(runs) > 1 else ""
            if run.motion.degree is not None:
                _record_motion(recorder, run, log, scan, start, main.mask)
            start += len(log.numbers)
        _record_volumes(recorder, runs, logs)
        turns = [
            run.motion.rotation_matrices @ move[:3, :3]
            for run, move in zip(runs, moves, strict=True)
        ]
        rotations = Rotation.from_matrix(np.concatenate(turns)).as_rotvec(degrees=True)
        recorder.run = ""
        return {"scan": save_scan(scan), "rotations": save_object("rotations", rotations)}


def _load_run(name: str, files: dict[str, Path]) -> Run:
    distortion = load_object(files["distortion"]) if files["distortion"] else None
    return Run(
        name,
        load_scan(files["scan"]),
        load_mask(files["mask"]),
        load_object(files["motion"]),
        distortion,
    )


def _record_motion(
    recorder: Recorder, run: Run, log: VolumeLog, corrected: Scan, start: int, mask: np.ndarray
) -> None:
    motion = run.motion
    worst = int(run.motion.displacement.argmax())
    if (moved := motion.displacement[worst]) > _LARGE_MOVE * run.scan.acquired_voxel_size.max():
        warn(
            recorder.of_run(
                f"Volume {log.numbers[worst]} was displaced by {moved:.1f} mm. Motion during a "
                "volume cannot be corrected, so look at that volume."
            )
        )
    plot = motion_plot(log.numbers, motion.translations, motion.rotations, motion.displacement)
    recorder.figure("motion", plot, "Head motion", "The pose relative to the first b0.")
    rows = [
        Row(label, image, grid, window(image, brain), outline=brain)
        for label, image, grid, brain in (
            ("Before", run.scan.data[..., worst], run.scan.grid, run.mask),
            ("After", corrected.data[..., start + worst], corrected.grid, mask),
        )
    ]
    caption = (
        f"Volume {log.numbers[worst]}, which moved most, under one fixed outline of the brain."
    )
    recorder.figure(
        "realignment", mosaic(rows, mask, corrected.grid), "Motion correction", caption
    )


def _record_combination(
    recorder: Recorder, runs: list[Run], main: Run, factors: list[float], scan: Scan
) -> None:
    recorder.describe(
        f"{len(runs)} runs were aligned rigidly and matched in intensity by their b0 volumes. "
        "Where one was compressed or had no data, its volumes leaned on what the others predict."
    )
    scales = ", ".join(
        f"{run.name} by {factor:.3g}" for run, factor in zip(runs, factors, strict=True)
    )
    recorder.record.notes.append(
        f"The scan has the grid of {main.name}. Intensities were multiplied: {scales}."
    )
    ends = np.cumsum([0, *(len(run.scan.gradients) for run in runs)])
    images = (
        scan.select(slice(*ends[index : index + 2])).mean_weighted for index in range(len(runs))
    )
    limits = window(scan.mean_weighted, main.mask)
    rows = [
        Row(run.name, image, scan.grid, limits) for run, image in zip(runs, images, strict=True)
    ]
    caption = "Each run's mean weighted image in the combined scan. They should lie alike."
    recorder.figure("runs", mosaic(rows, main.mask, scan.grid), "Combined runs", caption)


def _record_volumes(recorder: Recorder, runs: list[Run], logs: list[VolumeLog]) -> None:
    rows: list[dict[str, Any]] = []
    place = 0
    for run, log in zip(runs, logs, strict=True):
        motion = run.motion
        own = {}
        poses = np.column_stack([motion.displacement, motion.translations, motion.rotations])
        for index, number in enumerate(log.numbers.tolist()):
            own[number] = {
                "b_value": run.scan.gradients.bvals[index],
                "output_volume": place + index,
            }
            if motion.degree is not None:
                own[number] |= dict(zip(_POSE_COLUMNS, poses[index].tolist(), strict=True))
        own |= {
            number: {"b_value": b, "left_out": why} for number, (b, why) in log.left_out.items()
        }
        for number in sorted(own):
            slices = log.replaced.get(number, [])
            known = {
                "run": run.name,
                "volume": number,
                "misfit_percent": 100 * log.misfit.get(number, np.nan),
                "slices_replaced": len(slices),
                "replaced": ",".join(map(str, slices)) or None,
            }
            rows.append(dict.fromkeys(_COLUMNS) | known | own[number])
        place += len(log.numbers)
    recorder.table(
        names.VOLUME_TABLE(),
        rows,
        "",
        **{name: {"Description": text} for name, text in _COLUMNS.items()},
    )
    recorder.record.quality |= {
        "slices_replaced": sum(row["slices_replaced"] for row in rows),
        "volumes_left_out": len(rows) - place,
    }
    if moved := [row["displacement_mm"] for row in rows if row["displacement_mm"] is not None]:
        recorder.record.quality |= {
            "motion_mean_mm": float(np.mean(moved)),
            "motion_max_mm": max(moved),
            "motion_per_volume_mm": moved,
        }
