"""The step that tracks the whole brain and the named bundles."""

from functools import partial
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..algorithms.dwi.grids import Grid
from ..algorithms.registration.ages import is_infant
from ..algorithms.registration.atlas import load_atlas
from ..algorithms.registration.transform import TemplateTransform
from ..algorithms.tracts.bundles import Bundle, track_bundles
from ..algorithms.tracts.definitions import load_definitions
from ..algorithms.tracts.field import fibre_field
from ..algorithms.tracts.files import Streamlines, write_tractogram
from ..algorithms.tracts.methods import TRACKERS
from ..algorithms.tracts.tracker import MAX_ANGLE, MAX_LENGTH, MIN_LENGTH, STEP
from ..outputs import names
from ..reports.tracts import SHOWN, bundles_figure, tractogram_figure
from .base import Step, StepInputs, StepOutputs
from .recorder import Recorder
from .store import load_image, load_mask, load_tensor, save_object, save_tractogram

_COLOURS = "Red is left-right, green front-back and blue up-down."


class Track(Step):
    """Tracks the whole brain and the named bundles on the finest grid, in world RAS+ mm.

    It is one step, because both kinds of tracking share a table that is slow to build.
    """

    class input_spec(StepInputs):
        fod = File(exists=True, mandatory=True)
        mask = File(exists=True, mandatory=True)
        tensor = File(exists=True, mandatory=True)
        template = File(exists=True)
        atlas = File(exists=True)
        age = traits.Float(desc="in years")
        method = traits.Str(mandatory=True)
        streamlines = traits.Int(mandatory=True)
        extension = traits.Str(mandatory=True)
        random_seed = traits.Int(mandatory=True)
        definitions = traits.Str(desc="a user's definitions: a file or a folder")
        definition_files = traits.List(File(exists=True), desc="its files, for the cache to watch")
        bundle_names = traits.List(desc="likewise, since a mask's file name is its tract's")
        keep_tractogram = traits.Bool(
            False, usedefault=True, desc="whether a later step reads the tractogram"
        )

    class output_spec(StepOutputs):
        tractogram = File()
        bundles = File(desc="a list of Bundle")

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        fod, grid = load_image(self.inputs.fod)
        mask = load_mask(self.inputs.mask)
        tensor = load_tensor(self.inputs.tensor)[0]
        seed = self.inputs.random_seed
        method = recorder.cite(TRACKERS[self.inputs.method])
        tracker = method(fibre_field(fod, grid, mask, tensor.fa, tensor.md, tensor.s0))

        whole_brain = tracker.whole_brain(self.inputs.streamlines, seed)
        self._write(recorder, whole_brain, grid, "white matter", tract="wholebrain")
        caption = f"Slabs of the whole-brain tractogram. {_COLOURS}"
        figure = partial(tractogram_figure, whole_brain[:SHOWN], mask, grid)
        recorder.figure("tractogram", figure, "Tractogram", caption)

        path = self.optional_path("template")
        age = self.optional("age")
        template = TemplateTransform.load(path) if path else None
        infant = template is not None and is_infant(age, template.brain_volume(load_atlas()))
        definitions = load_definitions(self.optional_path("definitions"))
        to_template = template.to_template if template else None
        mapped = load_atlas(self.optional_path("atlas")).bundles
        bundles = track_bundles(tracker, definitions, to_template, seed, infant, mapped)
        if template:
            self._record_bundles(recorder, bundles, mask, grid)
        passed = (
            {"tractogram": save_tractogram(whole_brain)} if self.inputs.keep_tractogram else {}
        )
        return {"bundles": save_object("bundles", bundles), **passed}

    def _record_bundles(
        self, recorder: Recorder, bundles: list[Bundle], mask: np.ndarray, grid: Grid
    ) -> None:
        recorder.describe(
            "Named bundles were seeded and selected with end and waypoint regions in MNI space, "
            "in the manner of Wakana 2007. Those were mapped to the scan by its registration to "
            "the template, and stray streamlines were pruned.",
            "Wakana S et al. (2007). Reproducibility of quantitative tractography methods applied "
            "to cerebral white matter. NeuroImage 36:630-644.",
        )
        for bundle in filter(lambda bundle: bundle.found, bundles):
            name, side = bundle.definition.name, bundle.definition.hemisphere
            seeding = "white matter in its regions"
            self._write(recorder, bundle.streamlines, grid, seeding, tract=name, hemi=side)
        labelled = {bundle.definition.label: bundle.streamlines for bundle in bundles}
        caption = f"Each bundle from two sides, with its count of streamlines. {_COLOURS}"
        figure = partial(bundles_figure, labelled, mask, grid)
        recorder.figure("bundles", figure, "Named bundles", caption)

    def _write(
        self,
        recorder: Recorder,
        streamlines: Streamlines,
        grid: Grid,
        seeding: str,
        **entities: str | None,
    ) -> None:
        method = self.inputs.method
        path = recorder.file(
            f"{names.TRACTOGRAM(track=method, **entities)}.{self.inputs.extension}",
            Description=TRACKERS[method].description,
            Count=len(streamlines),
            StreamlineSeeding={"Sources": [{"Type": "random", "Source": seeding}]},
            StreamlinePropagation={
                "Algorithm": {"Name": f"ulfdmri {method}"},
                "Source": "white-matter FOD",
                "Interpolation": "trilinear",
                "InterpolationOrder": 1,
                "StepSize": STEP,
                "AnglePerStep": MAX_ANGLE,
            },
            StreamlineTermination=["low FOD amplitude", "low FA", "high MD", "brain mask"],
            StreamlineAcceptanceCriteria={
                "MinimumLength": MIN_LENGTH,
                "MaximumLength": MAX_LENGTH,
            },
        )
        write_tractogram(path, streamlines, grid, compact=True)
