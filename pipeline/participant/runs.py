"""Planning each series as it was acquired, and checking that several can be one scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...algorithms.dwi.files import read_layout
from ...algorithms.dwi.gradients import Gradients
from ...algorithms.dwi.phase_encoding import seconds
from ...algorithms.dwi.protocol import Protocol
from ...algorithms.dwi.resolution import with_measured_resolution
from ...algorithms.errors import InputError
from ...algorithms.methods import Choice
from ...algorithms.preprocess.outliers.screening import read_screened
from ...algorithms.preprocess.slices import slice_axis
from ...algorithms.preprocess.susceptibility.methods import TITLE as SUSCEPTIBILITY
from ...workflows.plan import RunPlan
from ...workflows.settings import Settings
from ..bids.field_maps import encoding_of, pair
from ..bids.field_strength import detect_field
from ..bids.provenance import digest
from ..bids.series import Series
from .calibrations import TITLE as CALIBRATION
from .calibrations import match_calibration

#: Echo times that differ by more than this share give another contrast. By judgement.
_SAME_ECHO_TIME = 0.05


@dataclass
class Decisions:
    """What the dataset decided for a run, by the title of each step, and what is doubtful."""

    choices: dict[str, Choice]
    warnings: list[str]


def field_strength(series: Series, settings: Settings) -> Choice:
    """``ulf`` or ``high``, with the reason."""
    if settings.field_strength == "auto":
        return detect_field(series.sidecars()[0])
    return Choice(settings.field_strength, "as requested")


def plan_run(series: Series, settings: Settings, validate: bool) -> tuple[RunPlan, Decisions]:
    """Raises `InputError`. With ``validate``, the images are read and their volumes compared."""
    files, options = series.files(), settings.table_options
    low_field = field_strength(series, settings).method == "ulf"
    grid, gradients, _ = read_layout(files, options)
    protocol = Protocol(grid, gradients, low_field, phase_encoding=encoding_of(series, grid))
    # At ultra-low field the methods depend on the true resolution, and the series are small.
    if low_field or validate:
        scan, _ = read_screened(files, options, settings.outliers != "none")
        if low_field:
            protocol = replace(protocol, resolution=with_measured_resolution(scan).resolution)
    pairing = pair(series, grid, settings.susceptibility, options)
    field, decisions = (
        pairing.source,
        Decisions({SUSCEPTIBILITY: pairing.choice}, pairing.warnings),
    )
    calibration = None
    if settings.calibration:
        calibration, choice = match_calibration(series, protocol, settings.calibration)
        decisions.choices[CALIBRATION] = choice
        if not calibration:
            decisions.warnings.append(
                f"No calibration was applied to {series.name}: {choice.reason}."
            )
    run = RunPlan(
        series.name,
        files,
        digest(path for part in files for path in part.paths),
        protocol,
        slice_axis(grid, series.sidecars()[0]),
        field,
        digest(field.files, field.parameters) if field else "",
        calibration,
    )
    return run, decisions


def combined_protocol(parts: Sequence[Series], runs: Sequence[RunPlan]) -> tuple[int, Protocol]:
    """The index of the run with the largest view, and the protocol of all runs on its grid."""
    remedy = "Choose the runs to combine with --bids-filter-file, or leave out --combine-runs"
    echoes = [seconds(part.sidecars()[0].get("EchoTime")) for part in parts]
    for part, run, echo in zip(parts, runs, echoes, strict=True):
        if run.protocol.ultra_low_field != runs[0].protocol.ultra_low_field:
            cause = f"its field strength differs from that of {runs[0].name}"
            raise InputError(part.images[0], cause, remedy)
        if echo and echoes[0] and abs(echo / echoes[0] - 1) > _SAME_ECHO_TIME:
            cause = (
                f"its echo time of {echo:g} s differs from the {echoes[0]:g} s of {runs[0].name}, "
                "so the two have different contrasts"
            )
            raise InputError(part.images[0], cause, remedy)
    grids, tables = zip(
        *((run.protocol.grid, run.protocol.gradients) for run in runs), strict=True
    )
    views = np.array([grid.voxel_volume * np.prod(grid.shape) for grid in grids])
    main = int(np.argmax(views > 0.99 * views.max()))
    return main, replace(runs[main].protocol, gradients=Gradients.joined(tables))
