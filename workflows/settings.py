"""The settings that decide a scan's results. Each is named as its flag is."""

from dataclasses import dataclass
from pathlib import Path

from ..algorithms.dwi.weighting import TableOptions
from ..algorithms.fod.options import FodOptions
from ..algorithms.fod.shd.configurations import FORMAT as SHD
from ..algorithms.learning.weights import ModelFormat
from ..algorithms.regions.files import ParcellationFiles
from ..algorithms.superres.diffsr.configurations import FORMAT as DIFFSR
from ..algorithms.superres.pccnn.configurations import FORMAT as PCCNN
from ..algorithms.tracts.methods import USUAL_STREAMLINES, streamlines_needed

STAGES = ("preprocessing", "bias", "fod", "superres", "tractography", "evaluation")


@dataclass(frozen=True)
class OutputSpace:
    """A template to write maps in: its T1w image and, if it must be registered, its brain mask.

    ``voxel_size`` is that of the maps in mm, unless they take the image's own grid.
    """

    label: str
    resolution: str | None
    image: Path
    mask: Path | None
    voxel_size: float | None = None


@dataclass(frozen=True)
class Settings:
    """The values of the flags that decide results, with their defaults.

    ``response`` is a fibre's axial and radial diffusivity in mm²/s, and ``output_resolution`` is
    in mm. docs/usage.md describes the rest.
    """

    stop_after: str = STAGES[-1]
    random_seed: int = 0
    device: str = "auto"
    field_strength: str = "auto"
    repair_gradients: bool = False
    b0_threshold: float | None = None
    scale_b_values: bool = False
    combine_runs: bool = False
    preprocessed: bool = False
    brain_masks: Path | None = None
    denoise: str = "auto"
    unring: str = "auto"
    motion_correction: str = "auto"
    outliers: str = "auto"
    susceptibility: str = "auto"
    calibration: tuple[Path, ...] = ()
    bias_correction: str = "auto"
    atlas: Path | None = None
    fod_model: str = "auto"
    fod_scale: str = "signal"
    response: tuple[float, float] | None = None
    iterations: int | None = None
    coils: float = FodOptions.coils
    tv_weighting: str = FodOptions.tv_weighting
    shd_weights: Path | None = None
    super_resolution: str = "auto"
    diffsr_weights: Path | None = None
    output_resolution: float = 2.0
    angular_upsampling: str = "auto"
    upsampling_table: tuple[Path, Path] | None = None
    pccnn_weights: Path | None = None
    tracking: str = "probabilistic"
    streamlines: int | None = None
    tractogram_format: str = "trx"
    bundles: Path | None = None
    microstructure: tuple[str, ...] = ()
    parcellation: tuple[ParcellationFiles, ...] = ()
    connectomes: bool = True
    lesion_masks: Path | None = None
    find_lesions: bool = False
    output_spaces: tuple[OutputSpace, ...] = ()
    #: Those of ``--output-spaces`` that are the subject's own images.
    anatomical_spaces: tuple[str, ...] = ()
    reference: Path | None = None

    @property
    def fod_options(self) -> FodOptions:
        """The options for fitting FODs, such as the response, without a network's weight file."""
        return FodOptions(
            self.response,
            self.iterations,
            self.coils,
            self.tv_weighting,
            self.device,
            seed=self.random_seed,
        )

    @property
    def streamline_count(self) -> int:
        """The number of whole-brain streamlines: as asked, or else as the parcellations need."""
        needed = (
            streamlines_needed(each.region_count) for each in self.parcellation if self.connectomes
        )
        return self.streamlines or max(needed, default=USUAL_STREAMLINES)

    @property
    def own_weights(self) -> dict[ModelFormat, Path]:
        """The user's weight files that replace the shipped ones, by their network's format."""
        given = {SHD: self.shd_weights, DIFFSR: self.diffsr_weights, PCCNN: self.pccnn_weights}
        return {model: path for model, path in given.items() if path}

    @property
    def table_options(self) -> TableOptions:
        """The options for reading a gradient table: the b0 threshold and scaling of b-values."""
        return TableOptions(self.b0_threshold, self.scale_b_values)

    def runs(self, stage: str) -> bool:
        """Whether the named stage is run, which it is unless it comes after ``stop_after``."""
        return STAGES.index(stage) <= STAGES.index(self.stop_after)
