"""The step that fits microstructure models to the measured volumes of the acquired grid."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..algorithms.dwi.measures import MICROSTRUCTURE_MEASURES, ScalarMaps, column_of
from ..algorithms.dwi.scan import Scan
from ..algorithms.errors import warn
from ..algorithms.evaluation.diffusivity import LEAST_LIVING, tissue_diffusivity
from ..algorithms.microstructure.methods import LIVING_ONLY, MICROSTRUCTURE
from ..outputs import names
from ..reports.slices import Row, mosaic
from .base import ScanInputs, Step, StepOutputs
from .recorder import Recorder
from .store import load_mask, load_object, load_scan, save_object

#: The top of each map's grey scale, where it is not 1.
_BRIGHTEST = {"mk": 1.5, "ak": 1.5, "rk": 2.5, "md": 2e-3}


class FitMicrostructure(Step):
    """Fits each of the microstructure ``models`` on the acquired grid, and saves its maps."""

    class input_spec(ScanInputs):
        models = traits.List(traits.Str, mandatory=True)

    class output_spec(StepOutputs):
        maps = File(desc="ScalarMaps, by their columns' names")

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        images = {}
        mask = load_mask(self.inputs.mask) & (scan.mean_b0 > 0)
        grid = scan.grid
        _warn_unless_living(scan, mask, self.inputs.models)
        for model in self.inputs.models:
            method = recorder.cite(MICROSTRUCTURE[model])
            rows = []
            for parameter, image in method(scan, mask).items():
                measure = MICROSTRUCTURE_MEASURES[model][parameter]
                name = names.MODEL_MAP(model=model, param=parameter)
                about = {"Description": method.description}
                recorder.image(
                    name,
                    image,
                    grid,
                    may_be_blank=parameter in ("fw", "fiso"),
                    Model=about,
                    **measure.sidecar,
                )
                images[column_of(model, parameter)] = image
                rows.append(
                    Row(
                        measure.sidecar["Description"],
                        image,
                        grid,
                        (0, _BRIGHTEST.get(parameter, 1)),
                        unit=measure.units or parameter.upper(),
                    )
                )
            caption = "Black specks in white matter mean that noise has broken the fit."
            recorder.figure(model, mosaic(rows, mask, grid), f"Microstructure: {model}", caption)
        return {"maps": save_object("maps", ScalarMaps(images, mask, grid))}


def _warn_unless_living(scan: Scan, mask: np.ndarray, models: list[str]) -> None:
    share = tissue_diffusivity(scan, mask, low_field=False)[1]
    for model in (each for each in models if each in LIVING_ONLY and share < LEAST_LIVING):
        warn(
            f"The {model} maps are wrong. The model's fixed diffusivities are those of a living "
            f"brain, and do not hold in tissue that has {share:.0%} of an adult's. Leave {model} "
            "out of --microstructure. The tensor and the kurtosis assume no diffusivity.",
            "fail",
        )


def load_microstructure(path: Path | None) -> list[ScalarMaps]:
    """Load the microstructure maps from a work file, as a list of one item.

    The list is empty if ``path`` is None.
    """
    return [load_object(path)] if path else []
