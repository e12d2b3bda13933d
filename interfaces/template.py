"""The step that registers a scan to the atlas."""

from typing import Any

from nipype.interfaces.base import File, traits

from ..algorithms.errors import ProcessingError, warn
from ..algorithms.registration.transform import tissue_probabilities
from ..outputs import names
from ..reports.slices import Row, mosaic, window
from .base import ScanInputs, Step, StepOutputs
from .lesions import read_lesion
from .recorder import Recorder
from .store import load_mask, load_scan


class RegisterTemplate(Step):
    """Registers the series on the acquired grid to the atlas, and saves a `TemplateTransform`.

    Its failure is a warning, and there is then no output.
    """

    class input_spec(ScanInputs):
        atlas = File(exists=True)
        lesion = File(exists=True, desc="the user's mask")
        age = traits.Float(desc="in years")

    class output_spec(StepOutputs):
        template = File()

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        # PyTorch is loaded only by runs that need it.
        from ..algorithms.registration.registration import register_template

        scan = load_scan(self.inputs.scan)
        mask = load_mask(self.inputs.mask)
        lesion = read_lesion(self)
        if lesion:
            lesion.check_within(mask, scan.grid)
            recorder.describe("The lesion was left out of registration and of bias correction.")
        try:
            transform = register_template(
                scan,
                mask,
                self.optional_path("atlas"),
                lesion.with_margin(scan.grid) if lesion else None,
                self.optional("age"),
            )
        except ProcessingError as error:
            warn(
                f"{error} The maps are written, but no region, named bundle or template space.",
                "fail",
            )
            return {}
        if path := self.optional_path("atlas"):
            recorder.describe(f"The scan was registered to the atlas {path.name} by its contrast.")
        else:
            recorder.describe(
                "The scan was registered by its diffusion contrast to an atlas in the MNI152 "
                "template (Fonov 2011), whose fibres draw on the HCP1065 atlas (Yeh 2022).",
                "Fonov V et al. (2011). Unbiased average age-appropriate atlases for pediatric "
                "studies. NeuroImage 54:313-327.",
                "Yeh FC (2022). Population-based tract-to-region connectome of the human brain "
                "and its hierarchical topology. Nat Commun 13:4933.",
            )
        recorder.record.quality["template_score"] = float(transform.score)
        white = (
            tissue_probabilities(transform, scan.grid, self.optional_path("atlas"))[..., 0] > 0.5
        )
        row = Row("Mean b0", scan.mean_b0, scan.grid, window(scan.mean_b0, mask), outline=white)
        caption = "The atlas's white matter should hug the ventricles and stay inside the brain."
        recorder.figure(
            "template", mosaic([row], mask, scan.grid), "Template registration", caption
        )
        path = recorder.file(
            names.ATLAS_TRANSFORM(),
            Description="The map between this scan and the atlas",
        )
        transform.save(path)
        return {"template": str(path)}
