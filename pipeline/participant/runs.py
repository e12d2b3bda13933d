"""Planning each series as it was acquired, and checking that several can be one scan."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...algorithms.dwi.files import read_layout
from ...algorithms.dwi.gradients import Gradients
from ...algorithms.dwi.nifti import read_image
from ...algorithms.dwi.phase_encoding import seconds
from ...algorithms.dwi.protocol import Protocol
from ...algorithms.dwi.resolution import MEASURED_VOLUMES, with_measured_resolution
from ...algorithms.dwi.scan import Scan
from ...algorithms.errors import InputError, ScanWarning, handling_warnings
from ...algorithms.methods import Choice
from ...algorithms.preprocess.outliers.screening import read_screened
from ...algorithms.preprocess.slices import slice_axis
from ...algorithms.preprocess.susceptibility.methods import TITLE as SUSCEPTIBILITY
from ...workflows.plan import CORRECTED_ALREADY, RunPlan
from ...workflows.settings import Settings
from ..bids.field_maps import Pairing, encoding_of, pair
from ..bids.field_strength import detect_field
from ..bids.provenance import digest
from ..bids.series import Series
from .calibrations import TITLE as CALIBRATION
from .calibrations import match_calibration

#: Echo times that differ by more than this share give another contrast. By judgement.
_SAME_ECHO_TIME = 0.05


@dataclass
class Decisions:
    """The distortion correction and calibration chosen for one run, and the warnings about them.

    ``choices`` holds each method and its reason by the step's title. ``findings`` are the warnings
    from reading the run's images.
    """

    choices: dict[str, Choice]
    warnings: list[str]
    #: What reading the images showed. The workflow finds the same.
    findings: list[ScanWarning] = field(default_factory=list)


def field_strength(series: Series, settings: Settings) -> Choice:
    """A series' field strength, ``ulf`` or ``high``, from the flag or its sidecar, and why."""
    if settings.field_strength == "auto":
        return detect_field(series.sidecars()[0])
    return Choice(settings.field_strength, "as requested")


def plan_run(series: Series, settings: Settings, validate: bool) -> tuple[RunPlan, Decisions]:
    """Plan one run: its protocol, the source of its distortion field, and its calibration.

    With ``validate``, the images are read and their volumes compared. Raises `InputError`.
    """
    files = series.files()
    options = settings.table_options
    low_field = field_strength(series, settings).method == "ulf"
    grid, gradients, kept = read_layout(files, options)
    protocol = Protocol(
        grid,
        gradients,
        low_field,
        phase_encoding=encoding_of(series, grid),
        derived_b0=series.adc_map is not None,
        preprocessed=settings.preprocessed or series.preprocessed,
    )
    # The methods depend on the images, so the small series are read whether or not to validate.
    small = low_field or len(files) > 1 or not gradients.determines_tensor
    findings: list[ScanWarning] = []
    with handling_warnings(findings.append):
        if small or validate:
            repairs = settings.outliers not in ("none", "auto" if protocol.preprocessed else "")
            scan, _ = read_screened(files, options, repairs)
    if not small:
        scan = _first_weighted(files[0].image, protocol, kept)
    elif not gradients.determines_tensor:
        protocol = replace(protocol, gradients=scan.gradients)
    protocol = replace(protocol, resolution=with_measured_resolution(scan).resolution)
    pairing = Pairing(CORRECTED_ALREADY)
    if settings.susceptibility != "auto" or not protocol.preprocessed:
        pairing = pair(series, grid, settings.susceptibility, options)
    source = pairing.source
    decisions = Decisions({SUSCEPTIBILITY: pairing.choice}, pairing.warnings, findings)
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
        source,
        digest(source.files, source.parameters) if source else "",
        calibration,
        decisions.choices[CALIBRATION].method if calibration else None,
    )
    return run, decisions


def _first_weighted(image: Path, protocol: Protocol, kept: np.ndarray) -> Scan:
    """Read the first few weighted volumes of a large series, to measure its resolution from.

    ``kept`` has a boolean for each stored volume, true for those in the ``protocol``'s table.
    """
    chosen = np.flatnonzero(~protocol.gradients.is_b0)[:MEASURED_VOLUMES]
    stored = np.flatnonzero(kept)[chosen]
    data = np.nan_to_num(read_image(image, stored[-1] + 1)[0][..., stored], posinf=0, neginf=0)
    return Scan(data, protocol.grid.affine, protocol.gradients[chosen])


def combined_protocol(parts: Sequence[Series], runs: Sequence[RunPlan]) -> tuple[int, Protocol]:
    """The index of the run with the largest field of view, and the joined protocol on its grid.

    ``runs`` are the plans of the series ``parts``. Raises `InputError` if they differ in field
    strength, or in echo time by more than 5%.
    """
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
    derived = any(run.protocol.derived_b0 for run in runs)
    return main, replace(
        runs[main].protocol, gradients=Gradients.joined(tables), derived_b0=derived
    )
