"""The step that measures maps within regions, for scans with or without a tensor."""

from dataclasses import replace
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..algorithms.dwi.adc import fit_adc
from ..algorithms.dwi.fluid import Fluid
from ..algorithms.dwi.measures import MEASURES, ScalarMaps
from ..algorithms.dwi.scan import Scan
from ..algorithms.errors import listed, note, warn
from ..algorithms.regions import lesion_table
from ..algorithms.regions.lesion import Lesion, without_fluid
from ..algorithms.regions.names import VENTRICLES
from ..algorithms.regions.table import Region, describe_regions, region_table, with_acquired
from ..algorithms.regions.tissues import (
    SIDES,
    TISSUES,
    tissue_regions,
    ventricle_regions,
)
from ..algorithms.registration.atlas import load_atlas
from ..algorithms.registration.transform import TemplateTransform
from ..algorithms.tracts.bundles import Bundle
from ..algorithms.tracts.definitions import load_definitions
from ..algorithms.tracts.placement import with_maps
from ..outputs import names
from ..reports.regions import lesion_figure, regions_figure
from .base import ScanInputs, Step
from .lesions import read_lesion, without_lesion
from .microstructure import load_microstructure
from .recorder import Recorder
from .store import load_mask, load_object, load_scan, load_tensor


class BothGridsInputs(ScanInputs):
    """The inputs of a step that measures on both the finest and the acquired grid.

    ``scan``, ``mask`` and ``tensor`` are the finest grid's, and the other maps the acquired one's.
    """

    tensor = File(exists=True)
    acquired_scan = File(exists=True, mandatory=True)
    acquired_mask = File(exists=True, mandatory=True)
    acquired_tensor = File(exists=True)
    microstructure = File(exists=True)
    lesion = File(exists=True)


class MeasureRegions(Step):
    """Writes the table of regional means, on the finest and the acquired grid.

    Without a registration to the template, only a lesion has values.
    """

    class input_spec(BothGridsInputs):
        template = File(exists=True)
        atlas = File(exists=True)
        bundles = File(exists=True, desc="with their maps, if they were tracked")
        definitions = traits.Str(desc="the path of the user's bundles")
        definition_files = traits.List(File(exists=True))
        bundle_names = traits.List()
        searched = traits.Bool(False, usedefault=True, desc="for lesions")

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        maps, acquired = maps_of_both_grids(self)
        others = load_microstructure(self.optional_path("microstructure"))
        path = self.optional_path("bundles")
        if path:
            bundles: list[Bundle] = load_object(path)
        else:
            bundles = list(map(Bundle, load_definitions(self.optional_path("definitions"))))
        atlas = load_atlas(self.optional_path("atlas"))
        bundles = [each for each in bundles if each.definition.digest in atlas.bundles]
        regions = [Region(name, side) for name in TISSUES for side in SIDES]
        ventricles = [Region(VENTRICLES, side) for side in SIDES]
        template = None
        lesion = read_lesion(self)
        fluid = acquired_fluid(self)
        if registration := self.optional_path("template"):
            template = TemplateTransform.load(registration)
            regions = tissue_regions(fluid, maps.fitted, maps.grid, atlas, template)
            ventricles = ventricle_regions(fluid, acquired.fitted, template)
            if not path:
                healthy = without_lesion(self, maps.fitted, maps.grid)
                bundles = with_maps(bundles, maps, atlas, template, fluid, healthy)
            _report(recorder, load_scan(self.inputs.acquired_scan), maps, regions)
            _report_ventricles(recorder, acquired, ventricles)
        else:
            warn("The region table is n/a, since the scan is not registered to the template.")
        regions += (tracts := [_bundle_region(each, maps) for each in bundles])
        rows = region_table(regions, [maps, *others])
        if lesion:
            own, mirror = lesion.regions(template, acquired.grid)
            regions += (pair := [own, without_fluid(mirror, fluid)])
            rows += region_table(pair, [acquired, *others])
            _record_lesions(
                recorder, lesion_table.lesion_table(lesion, acquired, fluid, tracts, template)
            )
            self._show_lesions(recorder, lesion, pair, acquired)
        elif self.inputs.searched:
            _record_lesions(recorder, [])
        rows += region_table(ventricles, [acquired, *others])
        rows = with_acquired(rows, regions + ventricles, acquired)
        recorder.table(
            names.REGION_TABLE(),
            rows,
            "Regional measures",
            **describe_regions(list(rows[0]), MEASURES),
        )
        return {}

    def _show_lesions(
        self, recorder: Recorder, lesion: Lesion, pair: list[Region], maps: ScalarMaps
    ) -> None:
        trace = load_scan(self.inputs.acquired_scan).mean_weighted
        largest = lesion.pieces()[0].regions(None, maps.grid)[0]
        caption = (
            "The lesions in red, and their mirror image in blue, in slices through the largest. "
            "Restricted diffusion is bright in the trace image and dark in the ADC."
        )
        figure = lesion_figure(trace, maps, pair[0], pair[1], largest.points)
        recorder.figure("lesion", figure, "Lesions", caption)


def _record_lesions(recorder: Recorder, rows: list[dict[str, Any]]) -> None:
    described = {name: {"Description": text} for name, text in lesion_table.COLUMNS.items()}
    recorder.table(names.LESION_TABLE(), rows, "Lesions" if rows else "", **described)


def maps_of_both_grids(step: Step) -> tuple[ScalarMaps, ScalarMaps]:
    """Load a step's scalar maps on the finest grid and on the acquired one, in that order.

    Each has the ADC in mm²/s, and the tensor's maps if there is a tensor. Without super-resolution
    they are the same.
    """
    acquired = _maps(step, "acquired_")
    return acquired if step.inputs.scan == step.inputs.acquired_scan else _maps(step, ""), acquired


def acquired_fluid(step: Step) -> Fluid:
    """Estimate the volume fraction (X, Y, Z) of cerebrospinal fluid in a step's acquired series.

    A lesion is taken to hold no fluid, so that all of it counts in the measures.
    """
    scan = load_scan(step.inputs.acquired_scan)
    mask = load_mask(step.inputs.acquired_mask)
    if lesion := read_lesion(step):
        mask = mask & (lesion.share_at(scan.grid.points()) < 0.5)
    return Fluid.of(scan, mask)


def _maps(step: Step, prefix: str) -> ScalarMaps:
    """One grid's scalar maps: the ADC in mm²/s, and the tensor's maps if there is a tensor.

    ``prefix`` chooses the step's inputs: ``acquired_``, or empty for the finest grid.
    """
    scan = load_scan(getattr(step.inputs, f"{prefix}scan"))
    mask = load_mask(getattr(step.inputs, f"{prefix}mask"))
    path = step.optional_path(f"{prefix}tensor")
    adc = {"adc": fit_adc(scan, mask)[0]}
    if not path:
        return ScalarMaps(adc, mask & (scan.mean_b0 > 0), scan.grid)
    maps = ScalarMaps.of_tensor(*load_tensor(path))
    return replace(maps, images={**maps.images, **adc})


def _bundle_region(bundle: Bundle, maps: ScalarMaps) -> Region:
    name, side, place = bundle.definition.name, bundle.definition.hemisphere, bundle.map
    if place is None or not len(place.points):
        return Region(name, side)
    # The volume that would hold the same mean and variance, were it weighted evenly.
    volume = maps.grid.voxel_volume * place.density.sum() ** 2 / np.sum(place.density**2)
    return Region(name, side, place.points, place.density, volume)


def _report_ventricles(recorder: Recorder, maps: ScalarMaps, ventricles: list[Region]) -> None:
    if any(np.isnan(each.volume) for each in ventricles):
        note("The view or the brain mask cuts a lateral ventricle, so its volume is n/a.")
    if any(len(each.points) for each in ventricles):
        caption = "The outline should follow the walls of the lateral ventricles."
        figure = regions_figure(maps, {VENTRICLES: ventricles})
        recorder.figure("ventricles", figure, "Lateral ventricles", caption)


def _report(recorder: Recorder, scan: Scan, maps: ScalarMaps, tissues: list[Region]) -> None:
    recorder.describe(
        "Regional means were taken over each hemisphere's white and grey matter and over each "
        "bundle's population map, as the registered atlas places them, without the scan's own "
        "fluid. The lateral ventricles' volume is that of the fluid within them."
    )
    if unseen := [f"{each.name} {each.hemisphere}" for each in tissues if not len(each.points)]:
        warn(
            f"Less than half of these regions is in view, so they are n/a: {listed(unseen)}. "
            "Check the field of view and the brain mask."
        )
    if 0 < (count := scan.gradients.direction_count) < 3:
        note(
            f"With only {count} direction{'s' * (count > 1)}, white matter's ADC depends on how "
            "its fibres lie along the gradient, and so on the head's pose. Compare a region only "
            "between scans of this protocol, and never with another region."
        )
    caption = "White and grey matter on the diffusivity. They should hold no fluid."
    recorder.figure(
        "regions",
        regions_figure(maps, {name: [r for r in tissues if r.name == name] for name in TISSUES}),
        "Regions",
        caption,
    )
