"""The step that measures maps within the named bundles."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from nipype.interfaces.base import File

from ..algorithms.dwi.measures import MEASURES, ScalarMaps
from ..algorithms.dwi.noise import noise_density
from ..algorithms.errors import listed
from ..algorithms.numerics.threads import thread_map
from ..algorithms.registration.atlas import load_atlas
from ..algorithms.registration.transform import TemplateTransform
from ..algorithms.tracts.bundles import MIN_STREAMLINES, Bundle
from ..algorithms.tracts.measures import (
    LESION_SHARE,
    MEASURED_IN,
    STANDARD_ERRORS,
    Row,
    describe_columns,
    in_order,
    tract_profiles,
    tract_table,
)
from ..algorithms.tracts.placement import save_maps, with_maps
from ..algorithms.tracts.uncertainty import Variability, standard_errors
from ..outputs import names
from ..reports.tract_values import intervals_figure, maps_figure
from ..reports.tracts import profiles_figure
from .base import Step, StepInputs, StepOutputs
from .lesions import read_lesion, without_lesion
from .microstructure import load_microstructure
from .recorder import Recorder
from .regions import acquired_fluid
from .store import load_image, load_mask, load_object, load_scan, load_tensor, save_object


class MeasureTracts(Step):
    """The step that measures FA, MD and the other maps within each named bundle.

    It writes a table of their means on the finest and the acquired grid, with standard errors, and
    a table of their profiles along the tracts.
    """

    class input_spec(StepInputs):
        bundles = File(exists=True, mandatory=True)
        tensor = File(exists=True, mandatory=True, desc="on the finest grid")
        acquired_tensor = File(exists=True, mandatory=True)
        acquired_mask = File(exists=True, mandatory=True)
        acquired_scan = File(exists=True, mandatory=True)
        noisy_scan = File(exists=True, desc="on the same grid, if that series was denoised")
        bias = File(exists=True, desc="the field that was divided out")
        template = File(exists=True)
        atlas = File(exists=True)
        lesion = File(exists=True)
        microstructure = File(exists=True)

    class output_spec(StepOutputs):
        bundles = File(desc="with their maps")

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        bundles: list[Bundle] = load_object(self.inputs.bundles)
        finest = ScalarMaps.of_tensor(*load_tensor(self.inputs.tensor))
        if path := self.optional_path("template"):
            atlas = load_atlas(self.optional_path("atlas"))
            template = TemplateTransform.load(path)
            healthy = without_lesion(self, finest.fitted, finest.grid)
            bundles = with_maps(bundles, finest, atlas, template, acquired_fluid(self), healthy)
            _record_definitions(recorder, bundles)
        acquired = ScalarMaps.of_tensor(*load_tensor(self.inputs.acquired_tensor))
        measured = tract_table(bundles, finest, acquired)
        errors = self._standard_errors(recorder, bundles, finest)
        table = [
            in_order({**row, **error, MEASURED_IN: bundle.measured_in}, list(finest.images))
            for row, error, bundle in zip(measured, errors, bundles, strict=True)
        ]
        profiles = tract_profiles(bundles, finest)
        for maps in load_microstructure(self.optional_path("microstructure")):
            _extend(table, tract_table(bundles, maps, maps), maps)
            _extend(profiles, tract_profiles(bundles, maps), maps)
        if lesion := read_lesion(self):
            for row, (points, weights) in zip(
                table, (each.samples for each in bundles), strict=True
            ):
                row[LESION_SHARE] = (
                    np.average(lesion.share_at(points), weights=weights) if len(points) else np.nan
                )
        for name, rows, title in (
            (names.TRACT_TABLE(), table, "Tract measures"),
            (names.TRACT_PROFILES(), profiles, ""),
        ):
            recorder.table(name, rows, title, **describe_columns(rows[0], MEASURES))
        if any(np.isfinite(row["fa"]) for row in table):
            _draw(recorder, bundles, finest, table, profiles)
        return {
            "bundles": save_object(
                "bundles", [replace(each, streamlines=[], trunks=[]) for each in bundles]
            )
        }

    def _standard_errors(
        self, recorder: Recorder, bundles: list[Bundle], finest: ScalarMaps
    ) -> list[Row]:
        scan = load_scan(self.inputs.acquired_scan)
        noisy = self.optional_path("noisy_scan")
        noise = noise_density(
            load_scan(noisy) if noisy else scan, load_mask(self.inputs.acquired_mask)
        )
        if noise is None:
            recorder.record.notes.append(
                "The tracts have no standard errors, since no volume is redundant to measure the "
                "noise by."
            )
            return [dict.fromkeys(STANDARD_ERRORS, np.nan)] * len(bundles)
        path = self.optional_path("bias")
        variability = Variability.of(scan, noise, load_image(path)[0] if path else None)
        errors = thread_map(lambda bundle: standard_errors(bundle, finest, variability), bundles)
        return [dict(zip(STANDARD_ERRORS, pair, strict=True)) for pair in errors]


def _extend(rows: list[Row], measured: list[Row], maps: ScalarMaps) -> None:
    for row, more in zip(rows, measured, strict=True):
        row |= {name: more[name] for name in maps.images}


def _record_definitions(recorder: Recorder, bundles: list[Bundle]) -> None:
    """Record how each tract was measured, and save the tracts' population maps.

    RISH harmonisation measures the tracts again in those maps.
    """
    unmapped = [bundle.definition.label for bundle in bundles if not bundle.map]
    if len(unmapped) < len(bundles):
        recorder.describe(
            "Tensor measures were averaged over a population map of each bundle, after the atlas "
            "was warped to match the scan's tensors."
        )
        description = "The voxels and weights of each tract's population map in this scan"
        save_maps(recorder.file(names.TRACT_MAPS(), Description=description), bundles)
    if unmapped:
        recorder.describe(
            "Without a population map, tensor measures were averaged over a bundle by streamline "
            f"density, and one with fewer than {MIN_STREAMLINES} streamlines was treated as "
            "missing."
        )
        recorder.record.notes.append(
            f"The atlas has no population map of {listed(unmapped)}. These tracts were measured "
            "along the scan's own streamlines, which vary more between scans and avoid damaged "
            "tissue. ulfdmri-tool build-atlas fits maps for any bundles."
        )


def _draw(
    recorder: Recorder,
    bundles: list[Bundle],
    finest: ScalarMaps,
    table: list[Row],
    profiles: list[Row],
) -> None:
    if places := [bundle.map for bundle in bundles if bundle.map and len(bundle.map.points)]:
        caption = "Where the tracts were measured. The outlines should follow the white matter."
        recorder.figure("tractmaps", maps_figure(places, finest), "Population maps", caption)
    caption = (
        "Each tract's value, with its 95% interval over repeated scans of this head. It does not "
        "hold the scanner's own bias. Left is blue, right is orange."
    )
    recorder.figure("tractvalues", partial(intervals_figure, table), "Tract values", caption)
    caption = "FA from each tract's first end to its second. Left is blue, right is orange."
    recorder.figure("profiles", partial(profiles_figure, profiles), "Tract profiles", caption)
