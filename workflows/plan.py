"""What will be done to one scan. It is settled before any processing, so a dry run can show it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..algorithms.bias.methods import BIAS
from ..algorithms.dwi.files import SeriesFiles
from ..algorithms.dwi.gradients import Gradients
from ..algorithms.dwi.protocol import Protocol
from ..algorithms.fod.methods import FOD
from ..algorithms.methods import Choice, UnsuitableMethod
from ..algorithms.microstructure.methods import MICROSTRUCTURE
from ..algorithms.preprocess.methods import DENOISING, OUTLIERS, UNRINGING
from ..algorithms.preprocess.motion.methods import MOTION
from ..algorithms.preprocess.susceptibility.sources import FieldSource
from ..algorithms.superres.methods import SUPERRES, UPSAMPLING, choose_superres
from .settings import Settings

#: For each method setting, its stage and its family.
FAMILIES = {
    "denoise": ("preprocessing", DENOISING),
    "unring": ("preprocessing", UNRINGING),
    "motion_correction": ("preprocessing", MOTION),
    "outliers": ("preprocessing", OUTLIERS),
    "bias_correction": ("bias", BIAS),
    "fod_model": ("fod", FOD),
    "super_resolution": ("superres", SUPERRES),
    "angular_upsampling": ("superres", UPSAMPLING),
}
CORRECTED_ALREADY = Choice("none", "the series is preprocessed already")


@dataclass(frozen=True)
class RunPlan:
    """The plan for one run: a diffusion series as it was acquired, before any is combined.

    ``digest`` is a hash of its ``files``, and ``slice_axis`` the voxel axis across its slices.
    ``field`` is what its susceptibility distortion is estimated from, if anything. ``calibration``
    is the scanner's calibration file, and ``calibrated_on`` is ``phantom`` or ``cohort``.
    """

    name: str
    files: tuple[SeriesFiles, ...]
    digest: str
    protocol: Protocol
    slice_axis: int
    field: FieldSource | None = None
    field_digest: str = ""
    calibration: Path | None = None
    calibrated_on: str | None = None


@dataclass(frozen=True)
class Plan:
    """Everything that is decided about a scan before processing: runs, settings and methods.

    There is one run, unless several are combined on the grid of the one at index ``main_run``.
    ``choices`` has the method of each setting, such as ``denoise``, in the stages that run.
    ``reference`` holds the files of any scan to compare with, and ``target_table`` the gradient
    table of any angular upsampling.
    """

    runs: tuple[RunPlan, ...]
    main_run: int
    #: The sidecar entries that are still true after correction.
    metadata: Mapping[str, Any]
    protocol: Protocol
    settings: Settings
    choices: Mapping[str, Choice]
    reference: Mapping[str, str]
    target_table: Gradients | None = None
    lesion: Path | None = None
    #: In years, if it is known. Every adult has the same.
    age: float | None = None
    #: The user's own brain mask, and the image of each of the ``anatomical_spaces``.
    brain_mask: Path | None = None
    anatomy: tuple[tuple[str, Path], ...] = ()

    def method(self, setting: str) -> str | None:
        """The method chosen for a setting, or None if the step is left out."""
        choice = self.choices.get(setting)
        return None if choice is None or choice.skipped else choice.method

    @property
    def has_slow_model(self) -> bool:
        """Whether the scan gets an FOD model other than CSD, PCCNN, or the user's own network."""
        fod = self.method("fod_model") not in (None, "csd")
        return (
            fod or self.method("angular_upsampling") == "pccnn" or bool(self.settings.own_weights)
        )

    @property
    def has_tensor(self) -> bool:
        """Whether the gradient table determines a tensor."""
        return self.protocol.gradients.determines_tensor

    @property
    def calibrated_on(self) -> str | None:
        """What the scan's calibration was made from, ``phantom`` or ``cohort``, or None."""
        return next((run.calibrated_on for run in self.runs if run.calibration), None)

    @property
    def merges_distortions(self) -> bool:
        """Whether runs of different phase encodings are combined, and not all are corrected."""
        encodings = ((run.protocol.phase_encoding, run.protocol.grid) for run in self.runs)
        labels = {encoding.label(grid) for encoding, grid in encodings if encoding} - {""}
        return len(labels) > 1 and not all(run.field for run in self.runs)

    @property
    def finds_lesions(self) -> bool:
        """Whether lesions are looked for: with ``--find-lesions``, if the scan has no mask."""
        return self.settings.find_lesions and not self.lesion

    @property
    def tracks(self) -> bool:
        """Whether tractography runs: its stage is reached, and there is an FOD."""
        return self.settings.runs("tractography") and self.method("fod_model") is not None


def choose_methods(settings: Settings, protocol: Protocol) -> dict[str, Choice]:
    """Choose the method of each setting in the stages that run, resolving every ``auto``.

    Raises `UnsuitableMethod` for a request that cannot be met.
    """
    choices = {}
    for setting, (stage, family) in FAMILIES.items():
        requested = getattr(settings, setting)
        if not settings.runs(stage):
            break
        if protocol.preprocessed and requested == "auto" and stage in ("preprocessing", "bias"):
            choices[setting] = CORRECTED_ALREADY
        elif family is SUPERRES:
            choices[setting] = choose_superres(requested, protocol, settings.output_resolution)
        else:
            choices[setting] = family.choose(requested, protocol)
    for model in settings.microstructure:
        if obstacle := MICROSTRUCTURE[model].obstacle(protocol):
            raise UnsuitableMethod(f"--microstructure {model} is not possible: {obstacle}")
    return choices
