"""A simulated study on disk: a raw BIDS dataset, with its truth in ``derivatives/truth``."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict
from importlib.metadata import version
from itertools import cycle
from pathlib import Path

import numpy as np

from ...algorithms.dwi.files import read_scan, write_scan
from ...algorithms.dwi.gradients import Gradients
from ...algorithms.dwi.nifti import read_mask, write_image
from ...algorithms.dwi.scan import Scan
from ...algorithms.dwi.tensor import fit_tensor
from ...algorithms.errors import InputError
from ...algorithms.io.atomic import staged_folder
from ...algorithms.io.tables import write_tsv
from ...algorithms.preprocess.mask import brain_mask
from ...algorithms.simulate.brain import synthetic_brain
from ...algorithms.simulate.effects import TYPICAL, Effects
from ...algorithms.simulate.heads import Head, PlacedHead, TensorHead, deep_ball
from ...algorithms.simulate.low_field import (
    low_field_real_brain,
    low_field_synthetic_brain,
    whole_head,
)
from ...algorithms.simulate.patients import HEALTHY, Condition, Patient
from ...algorithms.simulate.protocols import RESEARCH_VOXEL, isocentre_grid
from ...algorithms.simulate.relaxation import (
    ECHO_TIME,
    REPETITION_TIME,
    TissueContrast,
    low_field_contrast,
)
from ...algorithms.simulate.scanner import Simulation, acquire
from ...outputs import names

_SIDECAR = {
    "Manufacturer": "Hyperfine",
    "ManufacturersModelName": "Swoop (simulated)",
    "MagneticFieldStrength": 0.064,
    "ImagingFrequency": 2.725,
    "MRAcquisitionType": "3D",
    "PulseSequenceType": "Simulated diffusion-weighted fast spin echo",
    "SeriesDescription": "SIMULATED by ulfdmri",
}
_README = """\
Simulated ultra-low-field diffusion scans, made by `ulfdmri-tool simulate`.
They were not acquired on a low-field scanner. They show {heads}.
derivatives/truth holds each head without artefacts, and all that was done to it.
"""


#: The standard deviation in mm, on each axis, of a brain's middle about the isocentre. Chosen by
#: hand.
_OFF_CENTRE = 2.0
_VENTRICLES = "label-ventricles_probseg.nii.gz"
#: True images (X, Y, Z) on a head's grid, by the ending of their file's name.
Labelled = dict[str, np.ndarray]


def write_study(
    folder: Path,
    effects: Effects = TYPICAL,
    *,
    subjects: int = 1,
    seed: int = 0,
    source: Path | None = None,
    mask: Path | None = None,
    lesions: int = 0,
    gradients: Gradients | None = None,
    voxel_size: float | tuple[float, ...] = RESEARCH_VOXEL,
    sequence: tuple[float, float] | None = (REPETITION_TIME, ECHO_TIME),
    sites: Mapping[str, Effects] | None = None,
    condition: Condition = HEALTHY,
) -> list[Path]:
    """Simulate low-field scans into a new or empty BIDS folder, and return the images' paths.

    Each subject is another synthetic brain, or else another scan of the head in the diffusion
    image ``source``, whose brain mask is ``mask``. Every head gets so many ``lesions`` and the
    ``condition``. ``voxel_size`` is in mm. ``sequence`` is TR and TE in ms, and None gives the
    long-TR contrast of a 3 T scan. With ``sites``, subjects go to each in turn, and get its
    artefacts in place of ``effects``. The truth goes into derivatives/truth.
    """
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(folder, "it is not an empty folder", "Name a new one")
    real = _real_head(source, mask, lesions, sequence, condition) if source else None
    labels = [f"sub-{number:02}" for number in range(1, subjects + 1)]
    streams = np.random.SeedSequence(seed).spawn(subjects)
    sidecar: dict[str, object] = dict(_SIDECAR)
    if sequence:
        sidecar |= {"RepetitionTime": sequence[0] / 1000, "EchoTime": round(sequence[1] / 1000, 6)}
    with staged_folder(folder) as raw:
        truth = raw / "derivatives" / "truth"
        _describe(raw, "Simulated ultra-low-field diffusion MRI", "raw")
        _describe(truth, "The truth of simulated scans", "derivative")
        heads = f"the head of {source.name}, degraded" if source else "synthetic brains"
        (raw / "README").write_text(_README.format(heads=heads), encoding="utf-8")
        people = []
        for label, stream, site in zip(labels, streams, cycle(sites or [""]), strict=False):
            effects = sites[site] if sites else effects
            people.append({"participant_id": label} | ({"site": site} if sites else {}))
            people[-1] |= {} if condition.age is None else {"age": f"{condition.age:g}"}
            head_seed, scan_seed, place_seed = stream.generate_state(3).tolist()
            head, labelled = real or _synthetic_head(head_seed, lesions, sequence, condition)
            head = PlacedHead.at(head, np.random.default_rng(place_seed).normal(0, _OFF_CENTRE, 3))
            simulation = acquire(head, effects, scan_seed, gradients, isocentre_grid(voxel_size))
            scanned, true = (root / label / "dwi" / label for root in (raw, truth))
            for prefix in (scanned, true):
                prefix.parent.mkdir(parents=True)
            write_scan(simulation.scan, f"{scanned}_dwi.nii.gz")
            _write_json(Path(f"{scanned}_dwi.json"), sidecar)
            _write_head(true, head, labelled, simulation.scan.gradients)
            _write_effects(true, simulation, effects)
        write_tsv(raw / "participants.tsv", people)
    return [folder / label / "dwi" / f"{label}_dwi.nii.gz" for label in labels]


def _synthetic_head(
    seed: int, lesions: int, sequence: tuple[float, float] | None, condition: Condition
) -> tuple[Head, Labelled]:
    if sequence is None:
        brain = synthetic_brain(seed, lesions=lesions)
        contrast = None
    else:
        contrast = low_field_contrast(*sequence, np.random.default_rng(seed))
        brain = low_field_synthetic_brain(seed, contrast, lesions=lesions)
    return _finished(brain, brain.lesions, lambda: brain.anatomy.mni, condition, contrast, seed)


def _finished(
    brain: Head,
    diseased: np.ndarray,
    mni: Callable[[], np.ndarray],
    condition: Condition,
    contrast: TissueContrast | None,
    seed: int = 0,
) -> tuple[Head, Labelled]:
    """Give a simulated brain its ``condition`` and, with a low-field ``contrast``, its scalp.

    ``diseased`` (X, Y, Z) marks its lesions, and ``mni`` returns its voxels' template coordinates
    (X, Y, Z, 3) in mm. Returns the head and its true images (X, Y, Z) by file ending: the lesions
    and, unless it is healthy, the ventricles.
    """
    labelled = {names.MASK(desc="lesion"): diseased}
    if condition != HEALTHY:
        brain = patient = condition.given_to(Patient.of(brain, mni()), seed)
        diseased = np.maximum(patient.warped(diseased), patient.images["infarct"]) > 0.5
        labelled = dict.fromkeys(labelled, diseased) | {_VENTRICLES: patient.images["ventricles"]}
    if contrast is None:
        return brain, labelled
    head = whole_head(brain, contrast, seed)
    return head, {name: np.pad(image, head.margins) for name, image in labelled.items()}


def _real_head(
    source: Path,
    mask: Path | None,
    lesions: int,
    sequence: tuple[float, float] | None,
    condition: Condition,
) -> tuple[Head, Labelled]:
    scan = read_scan(source)
    if not scan.gradients.determines_tensor:
        raise InputError(source, "it does not determine a tensor", "Give 6 directions or more")
    brain = TensorHead.from_scan(scan, read_mask(mask, scan.grid) if mask else brain_mask(scan))
    if not brain.white_matter.any():
        raise InputError(source, "it shows no white matter to set the SNR by", "Check its mask")
    if contrast := low_field_contrast(*sequence) if sequence else None:
        brain = low_field_real_brain(brain, contrast)
    diseased = np.zeros_like(brain.mask)
    for _ in range(lesions):
        ball = deep_ball(brain)
        brain = brain.with_lesion(ball & ~diseased)
        diseased = diseased | ball

    def mni() -> np.ndarray:
        # PyTorch is loaded only by runs that need it.
        from ...algorithms.registration.registration import register_template

        return register_template(scan, brain.mask).to_template(scan.grid.points())

    return _finished(brain, diseased, mni, condition, contrast)


def _write_head(prefix: Path, head: Head, labelled: Labelled, gradients: Gradients) -> None:
    """Write a simulated head's artefact-free series, masks and tensor maps on its own grid.

    The files' names begin with ``prefix`` and end as the app's derivatives do. ``labelled`` holds
    further true images (X, Y, Z) by their file endings.
    """
    scan = Scan(head.signal(gradients), head.grid.affine, gradients)
    write_scan(scan, f"{prefix}_{names.SERIES()}")
    images = {names.MASK(): head.mask, **labelled}
    if gradients.determines_tensor:
        tensor = fit_tensor(scan, head.mask)
        for name in ("fa", "md", "v1", "diffusivity"):
            file = names.MODEL_MAP(model="tensor", param=name)
            images[file] = (getattr(tensor, name).T * head.mask.T).T
    for name, image in images.items():
        write_image(Path(f"{prefix}_{name}"), image, scan.affine)


def _write_effects(prefix: Path, simulation: Simulation, effects: Effects) -> None:
    """Write a simulated scan's true artefacts on its grid, in files that begin with ``prefix``.

    They are the bias field and the factor on the b-value (X, Y, Z, N), and the distortion (X, Y,
    Z, 3·N) in world RAS+ mm. A JSON file holds the ``effects``, the noise's standard deviation and
    the head's poses.
    """
    shifts = simulation.distortion.reshape(*simulation.mask.shape, -1)
    fields = {"gain": simulation.bias_field, "bscale": simulation.b_scale, "distortion": shifts}
    for name, field in fields.items():
        write_image(Path(f"{prefix}_desc-{name}_field.nii.gz"), field, simulation.scan.affine)
    # JSON has no infinity.
    settings = asdict(effects) | {"snr": effects.snr if np.isfinite(effects.snr) else None}
    truth = {"Effects": settings, "Sigma": simulation.sigma, "Poses": simulation.poses.tolist()}
    _write_json(Path(f"{prefix}_simulation.json"), truth)


def _describe(folder: Path, name: str, kind: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    description = {
        "Name": name,
        "BIDSVersion": "1.10.0",
        "DatasetType": kind,
        "GeneratedBy": [{"Name": "ulfdmri", "Version": version("ulfdmri")}],
    }
    _write_json(folder / "dataset_description.json", description)


def _write_json(path: Path, content: Mapping[str, object]) -> None:
    path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
