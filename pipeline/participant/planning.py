"""From the series that were found to jobs that can run, and the faults of the others."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...algorithms.dwi.files import NoWeightedVolume, read_layout, read_series
from ...algorithms.dwi.gradients import Gradients
from ...algorithms.dwi.protocol import Protocol
from ...algorithms.dwi.resolution import with_measured_resolution
from ...algorithms.errors import InputError, ScanWarning
from ...algorithms.fod.methods import FOD
from ...algorithms.methods import Choice, UnsuitableMethod
from ...algorithms.preprocess.slices import slice_axis
from ...algorithms.superres.angular import default_table, read_target_table, require_scanned_shells
from ...outputs.record import ProcessingRecord
from ...outputs.staleness import fingerprint
from ...workflows.plan import FAMILIES, Plan, choose_methods
from ...workflows.settings import Settings
from ..bids.dataset import Series
from ..bids.field_strength import ASSUMED, detect_field
from ..bids.provenance import code_digest, digest, versions
from ..bids.reference import find_reference
from ..execution.job import Job

#: Sidecar entries that are still true of a corrected series. No others are copied.
_LASTING_METADATA = (
    "Manufacturer",
    "ManufacturersModelName",
    "MagneticFieldStrength",
    "ImagingFrequency",
    "MRAcquisitionType",
    "EchoTime",
    "RepetitionTime",
    "PhaseEncodingDirection",
    "TotalReadoutTime",
)


@dataclass
class PlannedJobs:
    """The jobs that can run, the series refused with their errors, and those with only b0s."""

    jobs: list[Job] = field(default_factory=list)
    refused: list[tuple[Series, InputError]] = field(default_factory=list)
    skipped: list[Series] = field(default_factory=list)


def plan_series(
    found: Sequence[Series], settings: Settings, context: str, validate: bool
) -> PlannedJobs:
    """Plan every series. ``context`` is a digest of the settings and the files that they name."""
    result = PlannedJobs()
    for series in found:
        try:
            # The workflow reads the series again, and reports its warnings.
            with warnings.catch_warnings(action="ignore"):
                result.jobs.append(_job(series, settings, context, validate))
        except NoWeightedVolume:
            result.skipped.append(series)
        except InputError as error:
            result.refused.append((series, error))
        except UnsuitableMethod as error:
            fault = InputError(series.images[0], str(error), "Choose another method, or auto")
            result.refused.append((series, fault))
    return result


def _job(series: Series, settings: Settings, context: str, validate: bool) -> Job:
    files, sidecars = series.files(), series.sidecars()
    metadata = sidecars[0]
    grid, gradients, _ = read_layout(files)
    strength = Choice(settings.field_strength, "as requested")
    if strength.method == "auto":
        strength = detect_field(metadata)
    protocol = Protocol(
        grid, gradients, strength.method == "ulf", phase_encoding=series.phase_encoding()
    )
    if protocol.ultra_low_field:
        # The methods depend on the true resolution, and these series are small.
        resolution = with_measured_resolution(read_series(files)).resolution
        protocol = replace(protocol, resolution=resolution)
    elif validate:
        read_series(files)
    source, reference = digest(path for part in files for path in vars(part).values()), {}
    with warnings.catch_warnings(record=True, action="always", category=ScanWarning) as caught:
        if settings.reference:
            reference = find_reference(settings.reference, series.name, source, validate)
    choices = choose_methods(settings, protocol)
    plan = Plan(
        files=files,
        digest=source,
        sidecars=sidecars,
        metadata={key: metadata[key] for key in _LASTING_METADATA if key in metadata},
        protocol=protocol,
        slice_axis=slice_axis(grid, metadata),
        settings=settings,
        choices=choices,
        reference=reference,
        target_table=_target_table(settings, protocol, choices),
    )
    record = _first_record(series, plan, strength)
    record.warnings += [str(each.message) for each in caught if each.category is ScanWarning]
    inputs = digest(
        map(Path, reference.values()),
        plan.digest,
        json.dumps([plan.metadata, plan.slice_axis, repr(protocol.phase_encoding)]),
        repr(strength),
        context,
    )
    record.fingerprint = fingerprint(inputs, code_digest())
    return Job(series, plan, record)


def _target_table(
    settings: Settings, protocol: Protocol, choices: Mapping[str, Choice]
) -> Gradients | None:
    """What angular upsampling gives, with the b0 that an FOD model needs."""
    if "angular_upsampling" not in choices or choices["angular_upsampling"].skipped:
        return None
    table = default_table(protocol.gradients)
    if files := settings.upsampling_table:
        table = read_target_table(*files, protocol.grid.affine)
        if not table.determines_tensor:
            raise InputError(files[1], "FODs need 6 well spread directions", "Add directions")
        if settings.angular_upsampling == "sh":
            require_scanned_shells(protocol.gradients, table, files[0])
    if not table.is_b0.any():
        table = Gradients(np.r_[0, table.bvals], np.vstack([np.zeros(3), table.directions]))
    FOD.choose(choices["fod_model"].method, replace(protocol, gradients=table))
    return table


def _first_record(series: Series, plan: Plan, strength: Choice) -> ProcessingRecord:
    choices = {"Field strength": strength}
    choices |= {FAMILIES[setting][1].title: choice for setting, choice in plan.choices.items()}
    scanner = " ".join(str(plan.metadata.get(key, "")) for key in _LASTING_METADATA[:2]).strip()
    record = ProcessingRecord(
        scan=series.name,
        source=plan.digest,
        protocol=f"{plan.protocol}{f' ({scanner})' if scanner else ''}",
        choices=[{"step": step, **vars(choice)} for step, choice in choices.items()],
        methods=[
            f"The scan was processed with ulfdmri {versions()['ulfdmri']}, built on "
            "Nipype (Gorgolewski 2011) and DIPY (Garyfallidis 2014)."
        ],
        references=[
            "Gorgolewski K et al. (2011). Nipype: a flexible, lightweight and extensible "
            "neuroimaging data processing framework in Python. Front Neuroinform 5:13.",
            "Garyfallidis E et al. (2014). Dipy, a library for the analysis of diffusion MRI "
            "data. Front Neuroinform 8:8.",
        ],
        versions=versions(),
    )
    record.warnings += _warnings(plan, strength)
    if len(series.images) > 1:
        names = ", ".join(image.name for image in series.images)
        record.notes.append(
            f"Joined {len(series.images)} single volumes into one series: {names}."
        )
    if plan.protocol.phase_encoding and not plan.protocol.ultra_low_field:
        record.notes.append("Susceptibility distortion is not corrected.")
    return record


def _warnings(plan: Plan, strength: Choice) -> Iterator[str]:
    if strength.reason == ASSUMED:
        yield f"A high field strength was {ASSUMED}."
    if plan.protocol.resolution is not None and (plan.method("denoise") or plan.method("unring")):
        yield (
            "The images are zero-filled, and both denoising and Gibbs removal assume that they "
            "are not. They may do little, or blur. Leave --denoise and --unring at auto."
        )
    if plan.settings.diffsr_weights and plan.method("super_resolution") != "diffsr":
        yield (
            "--diffsr-weights was not used, since DiffSR was not chosen for this scan. To use it "
            "outside the shipped weights' range, add --super-resolution diffsr."
        )
    if plan.method("angular_upsampling") == "sh" and plan.method("fod_model") not in ("csd", None):
        yield (
            f"{plan.method('fod_model')} takes interpolated volumes for measurements without "
            "noise, and so finds false peaks in them. Use csd, or leave out --angular-upsampling."
        )
