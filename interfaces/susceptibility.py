"""The step that estimates susceptibility distortion."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..algorithms.errors import note
from ..algorithms.preprocess.susceptibility.distortion import Distortion
from ..algorithms.preprocess.susceptibility.echo_planar import EchoPlanarImage
from ..algorithms.preprocess.susceptibility.methods import SUSCEPTIBILITY
from ..algorithms.preprocess.susceptibility.partner import (
    check_match,
    check_opposite,
    partner_image,
)
from ..algorithms.preprocess.susceptibility.sources import AnatomicalImage, OppositeImage
from ..outputs import names
from ..reports.slices import Row, mosaic, window
from .base import ScanInputs, Step, StepOutputs
from .recorder import Recorder
from .store import load_mask, load_object, load_scan, save_object


class EstimateDistortion(Step):
    """The step that estimates susceptibility distortion, in the head pose of the first b0.

    Its ``source`` is a b0 of the opposite phase encoding, a field map or an anatomical image. It
    passes on a `Distortion`, and does not resample the series.
    """

    class input_spec(ScanInputs):
        motion = File(exists=True, mandatory=True)
        source = traits.Any(mandatory=True, desc="a FieldSource")
        digest = traits.Str(mandatory=True, desc="of its files")
        encoding = traits.Any(mandatory=True, desc="the series' PhaseEncoding")
        slice_axis = traits.Int(mandatory=True)
        saves = traits.Bool(mandatory=True, desc="whether the outputs lie on this series' grid")

    class output_spec(StepOutputs):
        distortion = File(desc="a Distortion, unless the images contradict the sidecars")

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        mask = load_mask(self.inputs.mask)
        b0 = scan.gradients.is_b0
        source = self.inputs.source
        grid = scan.grid
        image = load_object(self.inputs.motion).select(b0).apply(scan.select(b0)).mean_b0
        own = EchoPlanarImage(image, grid, self.inputs.encoding)
        figures = {}
        if isinstance(source, OppositeImage):
            partner = partner_image(source, own, mask, self.inputs.slice_axis)
            if not check_opposite(own, partner, mask, self.inputs.slice_axis, source.image):
                return {}
            fit = recorder.cite(SUSCEPTIBILITY["reverse"])(own, partner, mask)
            distortion = fit.distortion
            figures["opposite_correlation"] = check_match(fit, mask, source.image)
            images = {
                "Before": image,
                "Opposite, before": fit.partner_before,
                "After": fit.corrected,
                "Opposite, after": fit.partner,
            }
        elif isinstance(source, AnatomicalImage):
            # PyTorch is loaded only by runs that need it.
            from ..algorithms.preprocess.anatomy import Anatomy

            aligned = load_object(self.inputs.motion).apply(scan)
            method = recorder.cite(SUSCEPTIBILITY["anatomical"])
            distortion = method(aligned, mask, self.inputs.encoding, Anatomy.read(source.image))
            images = {"Before": image, "After": distortion.undo(image)}
        else:
            if not (distortion := SUSCEPTIBILITY["fieldmap"](own, source, mask)):
                return {}
            recorder.cite(SUSCEPTIBILITY["fieldmap"])
            images = {"Before": image, "After": distortion.undo(image)}
        brain = distortion.unwarp_mask(mask)
        figures["distortion_mm"] = float(np.percentile(np.abs(distortion.millimetres[brain]), 95))
        _record_figures(recorder, figures)
        rows = [
            Row(label, each, grid, window(image, mask), outline=brain)
            for label, each in images.items()
        ]
        rows.append(
            Row(
                "Displacement",
                distortion.millimetres * brain,
                grid,
                (-10, 10),
                "RdBu_r",
                unit="mm",
            )
        )
        caption = (
            "The b0 under the outline of the corrected brain, with the field from "
            f"{source.files[0].name}. Afterwards the frontal and temporal lobes should be "
            "neither stretched nor piled up."
        )
        recorder.figure(
            "susceptibility", mosaic(rows, mask, grid), "Susceptibility distortion", caption
        )
        if self.inputs.saves:
            _save(recorder, distortion, source.files[0].name)
        return {"distortion": save_object("distortion", distortion)}


def _record_figures(recorder: Recorder, figures: dict[str, float]) -> None:
    """Add the susceptibility correction's quality metrics, ``figures``, to the step's record.

    If the scan combines several runs, they go under ``runs`` by the run's name, and into a note.
    """
    if not recorder.run:
        recorder.record.quality |= figures
        return
    recorder.record.quality["runs"] = {recorder.run: figures}
    text = f"A twentieth of the brain was displaced by over {figures['distortion_mm']:.1f} mm."
    if match := figures.get("opposite_correlation"):
        text += f" The opposite b0 images match at {match:.3f}."
    note(text)


def _save(recorder: Recorder, distortion: Distortion, source: str) -> None:
    grid = distortion.grid
    axis = "ijk"[distortion.encoding.axis]
    common: dict[str, Any] = {"may_be_blank": True, "SkullStripped": False}
    description = f"How far each voxel was displaced toward higher {axis}, from {source}"
    recorder.image(
        names.DISPLACEMENT(),
        distortion.millimetres,
        grid,
        Description=description,
        Model={"Description": "An off-resonance field that moves with the head"},
        Units="mm",
        **common,
    )
    if (hertz := distortion.hertz) is None:
        recorder.record.notes.append(
            "Without the polarity and the readout time, the field in Hz is unknown and was not "
            "written. The correction needs neither."
        )
    else:
        description = f"The off-resonance field, from {source}"
        recorder.image(
            names.FIELD_MAP(), hertz, grid, Description=description, Units="Hz", **common
        )
