"""Whole-brain tractography, the named bundles and their measures."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..algorithms.dwi.grids import Grid
from ..algorithms.registration.transform import TemplateTransform
from ..algorithms.tracts.bundles import MIN_STREAMLINES, Bundle, track_bundles
from ..algorithms.tracts.definitions import load_definitions
from ..algorithms.tracts.field import fibre_field
from ..algorithms.tracts.files import Streamlines, write_tractogram
from ..algorithms.tracts.measures import COLUMNS, TensorMaps, tract_profiles, tract_table
from ..algorithms.tracts.methods import TRACKERS
from ..algorithms.tracts.tracker import MAX_ANGLE, MAX_LENGTH, MIN_LENGTH, STEP
from ..reports.tracts import bundles_figure, profiles_figure, tractogram_figure
from .base import Step, StepInputs
from .recorder import Record
from .store import load_image, load_mask, load_tensor

_COLOURS = "Red is left-right, green front-back and blue up-down."


class Track(Step):
    """One step, because both kinds of tracking share a table that is slow to build."""

    class input_spec(StepInputs):
        fod = File(exists=True, mandatory=True)
        mask = File(exists=True, mandatory=True)
        tensor = File(exists=True, mandatory=True)
        acquired_tensor = File(exists=True, mandatory=True)
        template = File(exists=True)
        method = traits.Str(mandatory=True)
        streamlines = traits.Int(mandatory=True)
        extension = traits.Str(mandatory=True)
        random_seed = traits.Int(mandatory=True)
        bundles = traits.Str(desc="a user's definitions: a file or a folder")
        bundle_files = traits.List(File(exists=True), desc="its files, for the cache to watch")
        bundle_names = traits.List(desc="likewise, since a mask's file name is its tract's")
        measure = traits.Bool(desc="whether to write the tract table and the profiles")

    def perform(self, record: Record) -> dict[str, Any]:
        (fod, grid), mask = load_image(self.inputs.fod), load_mask(self.inputs.mask)
        tensor, seed = load_tensor(self.inputs.tensor)[0], self.inputs.random_seed
        method = record.cite(TRACKERS[self.inputs.method])
        tracker = method(fibre_field(fod, grid, mask, tensor.fa, tensor.md, tensor.s0))

        whole_brain = tracker.whole_brain(self.inputs.streamlines, seed)
        self._write(record, "tract-wholebrain", whole_brain, grid, "white matter")
        caption = f"Slabs of the whole-brain tractogram. {_COLOURS}"
        figure = tractogram_figure(whole_brain, mask, grid)
        record.figure("tractogram", figure, "Tractogram", caption)

        template = self.optional_path("template")
        to_template = TemplateTransform.load(template).to_template if template else None
        definitions = load_definitions(self.optional_path("bundles"))
        bundles = track_bundles(tracker, definitions, to_template, seed)
        if template:
            self._record_bundles(record, bundles, mask, grid)
        if self.inputs.measure:
            acquired, acquired_grid = load_tensor(self.inputs.acquired_tensor)
            finest = TensorMaps(tensor.diffusivity, grid)
            _record_measures(
                record, bundles, finest, TensorMaps(acquired.diffusivity, acquired_grid)
            )
        return {}

    def _record_bundles(
        self, record: Record, bundles: list[Bundle], mask: np.ndarray, grid: Grid
    ) -> None:
        record.describe(
            "Named bundles were seeded and selected with regions in MNI space, carried to the "
            "scan by its registration to the template, and stray streamlines were pruned."
        )
        for bundle in filter(lambda bundle: bundle.found, bundles):
            name, side = bundle.definition.name, bundle.definition.hemisphere
            entities = f"hemi-{side}_tract-{name}" if side else f"tract-{name}"
            self._write(record, entities, bundle.streamlines, grid, "white matter in its regions")
        labelled = {bundle.definition.label: bundle.streamlines for bundle in bundles}
        caption = f"Each bundle from two sides, with its count of streamlines. {_COLOURS}"
        record.figure("bundles", bundles_figure(labelled, mask, grid), "Named bundles", caption)

    def _write(
        self, record: Record, entities: str, streamlines: Streamlines, grid: Grid, seeding: str
    ) -> None:
        method = self.inputs.method
        path = record.file(
            f"{entities}_track-{method}_tractogram.{self.inputs.extension}",
            Description=TRACKERS[method].description,
            Count=len(streamlines),
            StreamlineSeeding={"Sources": [{"Type": "random", "Source": seeding}]},
            StreamlinePropagation={
                "Algorithm": {"Name": f"DIPY {method}"},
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
        write_tractogram(path, streamlines, grid)


def _record_measures(
    record: Record, bundles: list[Bundle], finest: TensorMaps, acquired: TensorMaps
) -> None:
    table, profiles = tract_table(bundles, finest, acquired), tract_profiles(bundles, finest)
    record.table("desc-tracts_stats", table, "Tract measures", **_described(table[0]))
    record.table("desc-tractprofiles_stats", profiles, **_described(profiles[0]))
    if any(bundle.found for bundle in bundles):
        record.describe(
            "Tensor measures were averaged over each bundle, weighted by streamline density, and "
            f"a bundle with fewer than {MIN_STREAMLINES} streamlines was treated as missing."
        )
        caption = "FA from each tract's first end to its second. Left is blue, right is orange."
        record.figure("profiles", profiles_figure(profiles), "Tract profiles", caption)


def _described(row: dict[str, Any]) -> dict[str, Any]:
    """A table's sidecar."""
    descriptions = COLUMNS | {
        f"{name}_acquired": f"{text}, on the acquired grid" for name, text in COLUMNS.items()
    }
    return {column: {"Description": descriptions[column]} for column in row}
