"""From the series that were found to jobs that can run, and the faults of the others."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from pathlib import Path

import numpy as np

from ...algorithms.dwi.files import NoWeightedVolume, read_layout
from ...algorithms.dwi.gradients import Gradients
from ...algorithms.dwi.protocol import Protocol
from ...algorithms.errors import InputError, ScanNote, ScanWarning
from ...algorithms.fod.methods import FOD
from ...algorithms.methods import Choice, UnsuitableMethod
from ...algorithms.microstructure.methods import free_water_doubt
from ...algorithms.preprocess.mask.given import given_mask
from ...algorithms.preprocess.methods import DENOISING
from ...algorithms.regions.lesion import Lesion
from ...algorithms.registration.ages import ADULT
from ...algorithms.superres.angular import default_table, read_target_table, require_scanned_shells
from ...outputs.acquisition import Acquisition
from ...outputs.record import ProcessingRecord
from ...outputs.staleness import fingerprint
from ...workflows.plan import CORRECTED_ALREADY, FAMILIES, Plan, choose_methods
from ...workflows.settings import Settings
from ..bids.anatomy import find_anatomy
from ..bids.field_strength import ASSUMED
from ..bids.grouping import combined, multipart_id, only_b0
from ..bids.people import ages
from ..bids.provenance import code_digest, digest, joint_digest, versions
from ..bids.reference import find_reference
from ..bids.series import Series, name_of
from ..bids.sidecars import suffix_of
from ..bids.standing import Inputs
from ..execution.job import Job
from .masks import BRAIN, LESION, mask_beside, masks_in
from .runs import Decisions, combined_protocol, field_strength, plan_run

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
    """Plan a job for each series, and list those that are refused or have only b0 volumes.

    ``context`` is a digest of the settings and the files that they name. With ``validate``, every
    image is read now, so that a damaged one is refused before processing.
    """
    result = PlannedJobs()
    lesions = masks_in(settings.lesion_masks, LESION, found)
    brains = masks_in(settings.brain_masks, BRAIN, found)
    known, unread = _ages(found)
    for series in found:
        try:
            # The workflow reads the series again, and reports its warnings.
            with warnings.catch_warnings(action="ignore"):
                masks = lesions.get(series.name), brains.get(series.name) or mask_beside(series)
                job = _job(series, settings, context, validate, *masks, known.get(series.name))
            job.record.notes += unread
            result.jobs.append(job)
        except NoWeightedVolume:
            result.skipped.append(series)
        except InputError as error:
            result.refused.append((series, error))
        except UnsuitableMethod as error:
            remedy = "Choose another method, or leave the flag out"
            if _suits_combined(series, found, settings):
                remedy = (
                    "Pass --combine-runs, since its session's runs together have what it needs"
                )
            result.refused.append((series, InputError(series.images[0], str(error), remedy)))
    return result


def _ages(found: Sequence[Series]) -> tuple[dict[str, float], list[str]]:
    """Each scan's age in years by its name, capped at an adult's, and a list of notes.

    If the dataset's tables cannot be read, there are no ages and one note says why.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            known = ages(found[0].root, [each.name for each in found]) if found else {}
    except InputError as error:
        return {}, [f"No age could be read, so the brain is judged as an adult's. {error}"]
    return {name: min(years, ADULT) for name, years in known.items()}, []


def _suits_combined(series: Series, found: Sequence[Series], settings: Settings) -> bool:
    """Whether the chosen methods would suit a series if ``--combine-runs`` joined its session.

    ``found`` are all the selected series. It is false if that flag is set already.
    """
    session = [each for each in found if each.folder == series.folder]
    whole = next((each for each in combined(session) if series in each.runs), None)
    if whole is None or settings.combine_runs:
        return False
    try:
        with warnings.catch_warnings(action="ignore"):
            layouts = [read_layout(run.files(), settings.table_options) for run in whole.runs]
        grids, tables, _ = zip(*layouts, strict=True)
        choose_methods(settings, Protocol(grids[0], Gradients.joined(tables)))
    except (InputError, UnsuitableMethod):
        return False
    return True


def _job(
    series: Series,
    settings: Settings,
    context: str,
    validate: bool,
    lesion: Path | None,
    brain: Path | None,
    age: float | None,
) -> Job:
    if lesion:
        Lesion.read(lesion)
    if brain and validate:
        given_mask(brain, (series.runs or (series,))[0].read())
    parts = series.runs or (series,)
    strength = field_strength(parts[0], settings)
    runs, decisions = zip(*(plan_run(part, settings, validate) for part in parts), strict=True)
    main_run, protocol = combined_protocol(parts, runs)
    source = joint_digest([run.digest for run in runs])
    reference = {}
    with warnings.catch_warnings(record=True, action="always", category=ScanWarning) as caught:
        if settings.reference:
            reference = find_reference(settings.reference, series.name, source, validate)
    choices = choose_methods(settings, protocol)
    # Each run is denoised by itself.
    shortest = min(runs, key=lambda run: len(run.protocol.gradients))
    if choices["denoise"] != CORRECTED_ALREADY:
        choices["denoise"] = DENOISING.choose(settings.denoise, shortest.protocol)
    shared = [part.sidecars()[0] for part in parts]
    plan = Plan(
        runs=runs,
        main_run=main_run,
        metadata={
            key: shared[0][key]
            for key in _LASTING_METADATA
            if all(key in each and each[key] == shared[0][key] for each in shared)
        },
        protocol=protocol,
        settings=settings,
        choices=choices,
        reference=reference,
        target_table=_target_table(settings, protocol, choices),
        lesion=lesion,
        age=age,
        brain_mask=brain,
        anatomy=tuple((name, find_anatomy(series, [name])) for name in settings.anatomical_spaces),
    )
    record = _first_record(series, plan, strength, decisions)
    record.warnings += [str(each.message) for each in caught if each.category is ScanWarning]
    record.source = source
    record.inputs = Inputs(series.root).marks(
        path for run in runs for files in run.files for path in files.paths
    )
    inputs = digest(
        [
            *map(Path, reference.values()),
            *(image for _, image in plan.anatomy),
            *filter(None, (lesion, brain, *(run.calibration for run in runs))),
        ],
        source,
        json.dumps([plan.metadata, record.notes, record.choices]),
        *(repr((run.slice_axis, run.protocol.phase_encoding, run.field_digest)) for run in runs),
        context,
    )
    record.fingerprint = fingerprint(inputs, code_digest())
    # These depend on whether the images were validated, so they are no part of the fingerprint.
    for run, decided in zip(runs, decisions, strict=True):
        for each in decided.findings:
            texts = record.notes if isinstance(each, ScanNote) else record.warnings
            texts.append(f"{run.name}: " * (len(runs) > 1) + str(each))
    return Job(series, plan, record)


def _target_table(
    settings: Settings, protocol: Protocol, choices: Mapping[str, Choice]
) -> Gradients | None:
    """The gradient table that angular upsampling predicts, or None if that step is left out.

    It always has a b0, which an FOD model needs.
    """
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


def _first_record(
    series: Series, plan: Plan, strength: Choice, decisions: Sequence[Decisions]
) -> ProcessingRecord:
    choices = {"Field strength": strength}
    choices |= {FAMILIES[setting][1].title: choice for setting, choice in plan.choices.items()}
    for title in decisions[0].choices:
        methods, reasons = zip(*(astuple(each.choices[title]) for each in decisions), strict=True)
        choices[title] = Choice(*("; ".join(dict.fromkeys(texts)) for texts in (methods, reasons)))
    scanner = " ".join(str(plan.metadata.get(key, "")) for key in _LASTING_METADATA[:2]).strip()
    record = ProcessingRecord(
        scan=series.name,
        protocol=f"{plan.protocol}{f' ({scanner})' if scanner else ''}",
        choices=[{"step": step, **vars(choice)} for step, choice in choices.items()],
        methods=[
            f"The scan was processed with ulfdmri {versions()['ulfdmri']}, built on "
            "Nipype (Gorgolewski 2011)."
        ],
        references=[
            "Gorgolewski K et al. (2011). Nipype: a flexible, lightweight and extensible "
            "neuroimaging data processing framework in Python. Front Neuroinform 5:13.",
        ],
        versions=versions(),
        acquisition=Acquisition.of(plan.protocol, plan.calibrated_on),
        runs=[run.name for run in series.runs],
        stop_after=plan.settings.stop_after,
    )
    record.warnings += _warnings(plan, strength)
    record.warnings += [warning for each in decisions for warning in each.warnings]
    record.notes += _notes(series, plan)
    donors = [run.b0_donor for run in series.runs or (series,) if run.b0_donor]
    others = [*series.images, *dict(series.ignored)]
    others += [donor for donor in donors if only_b0(replace(series, images=(donor,)))]
    maps = [run.adc_map for run in series.runs or (series,) if run.adc_map]
    others += [image for image in maps if suffix_of(image) == "dwi"]
    record.covers = sorted(
        {*map(name_of, others), *(run.name for run in series.runs)} - {series.name}
    )
    return record


def _notes(series: Series, plan: Plan) -> Iterator[str]:
    for image, reason in series.ignored:
        yield f"Skipped {image.name}, since {reason}."
    for part, run in zip(series.runs or (series,), plan.runs, strict=True):
        if len(part.images) > 1:
            names = ", ".join(image.name for image in part.images)
            yield f"Joined {len(part.images)} single volumes into one series: {names}."
        if part.b0_donor:
            yield f"Joined the b0 volumes of {part.b0_donor.name} to {part.name}, which has none."
        if part.adc_map:
            yield (
                f"{part.name} has no b0, so one was derived from the scanner's ADC map, "
                f"{part.adc_map.name}. The ADC is therefore the scanner's own."
            )
        if not (run.field or run.protocol.ultra_low_field or run.protocol.preprocessed):
            where = f" in {run.name}" if series.runs else ""
            yield f"Susceptibility distortion is not corrected{where}."
    if series.preprocessed:
        yield (
            f"{series.images[0].name} is named as preprocessed, so it is not corrected again "
            "unless a flag asks. The outputs lie in its space."
        )
    # The notes are in the fingerprint, so no adult is computed again for a new age.
    if plan.age is not None and plan.age < ADULT:
        yield f"Its size and diffusivity are judged for an age of {12 * plan.age:.1f} months."
    if plan.brain_mask:
        yield f"Its brain mask is {plan.brain_mask.name}."
    elif plan.settings.brain_masks:
        yield "--brain-masks has no mask of it, so it gets the automatic one."
    for name, image in plan.anatomy:
        yield f"Its {name} space is that of {image.name}."
    if plan.settings.lesion_masks:
        yield (
            f"Its lesion mask is {plan.lesion.name}." if plan.lesion else "It has no lesion mask."
        )
    if series.runs:
        yield f"Combined {', '.join(run.name for run in series.runs)}, in this order."
    elif not plan.settings.combine_runs and (label := multipart_id(series)):
        yield (
            f"Its MultipartID ({label}) makes it part of a larger scan. --combine-runs joins them."
        )


def _warnings(plan: Plan, strength: Choice) -> Iterator[str]:
    if strength.reason == ASSUMED:
        yield f"A high field strength was {ASSUMED}."
    if plan.merges_distortions:
        yield (
            "Runs of different phase encodings are combined without correcting their distortions, "
            "which blurs every map. Let --susceptibility correct them, or leave out "
            "--combine-runs."
        )
    if plan.protocol.resolution is not None and (plan.method("denoise") or plan.method("unring")):
        yield (
            "The images are zero-filled, and both denoising and Gibbs removal assume that they "
            "are not. They may do little, or blur. Leave --denoise and --unring at auto."
        )
    if "freewater" in plan.settings.microstructure and (doubt := free_water_doubt(plan.protocol)):
        yield doubt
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
