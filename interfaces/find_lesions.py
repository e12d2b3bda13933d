"""The step that marks restricted diffusion as a lesion."""

import warnings
from contextlib import suppress
from typing import Any

from nipype.interfaces.base import File

from ..algorithms.errors import ProcessingError, ScanWarning, note, warn
from ..algorithms.registration.atlas import load_atlas
from ..outputs import names
from .base import ScanInputs, Step, StepOutputs
from .recorder import Recorder
from .store import load_mask, load_scan


class FindLesions(Step):
    """The step that finds lesions of restricted diffusion, as a mask (X, Y, Z).

    The mask is on the acquired grid, and is always saved. It is passed to later steps only if it
    is not empty.
    """

    class input_spec(ScanInputs):
        atlas = File(exists=True)

    class output_spec(StepOutputs):
        lesion = File()

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        # PyTorch is loaded only by runs that need it.
        from ..algorithms.regions.restriction import find_restriction
        from ..algorithms.registration.registration import register_template

        scan = load_scan(self.inputs.scan)
        mask = load_mask(self.inputs.mask)
        atlas = load_atlas(self.optional_path("atlas"))
        template = None
        # The scan is registered again without its lesions, and that step reports.
        with (
            suppress(ProcessingError),
            warnings.catch_warnings(action="ignore", category=ScanWarning),
        ):
            template = register_template(scan, mask, atlas)
        found = find_restriction(scan, mask, atlas, template)
        recorder.image(
            names.LESION_MASK(),
            found,
            scan.grid,
            may_be_blank=True,
            Type="Lesion",
            Description="Restricted diffusion. This is a research output, and no diagnosis",
        )
        recorder.describe(
            "Restricted diffusion was marked where the ADC lay well below what the surrounding "
            "tissue and the atlas predicted, the trace image was bright, and the other hemisphere "
            "showed nothing alike."
        )
        if not template:
            warn(
                "Lesions were looked for without the atlas or the other hemisphere, since the "
                "scan is not registered. Healthy white matter may be marked."
            )
        elif found.any() and 0 < scan.gradients.direction_count < 3:
            warn(
                "With under three directions, sound white matter across the gradient can be "
                "marked as a lesion. Look at the outline before you use it."
            )
        if not found.any():
            note(
                "No restricted diffusion was marked. That is no diagnosis: small lesions are "
                "missed, and so are those that are alike on both sides."
            )
            return {}
        return {"lesion": str(recorder.folder / names.LESION_MASK())}
