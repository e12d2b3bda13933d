"""Scalar maps and transforms in a template's space."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..algorithms.dwi.adc import fit_adc
from ..algorithms.dwi.grids import Grid
from ..algorithms.dwi.measures import (
    ADC_MEASURES,
    MICROSTRUCTURE_MEASURES,
    TENSOR_MEASURES,
    column_of,
)
from ..algorithms.dwi.nifti import SCANNER_XFORM, read_image, read_xform_code
from ..algorithms.dwi.sampling import resample_mask, sample
from ..algorithms.microstructure.methods import MICROSTRUCTURE
from ..algorithms.registration import spaces
from ..algorithms.registration.link import link_to_atlas
from ..algorithms.registration.transform import TemplateTransform
from ..outputs import names
from ..reports.slices import Row, mosaic, window
from .base import ScanInputs, Step
from .maps import ADC_MODEL, TENSOR_MODEL
from .microstructure import load_microstructure
from .recorder import Recorder
from .store import load_image, load_scan, load_tensor


class MapToSpace(Step):
    """Resamples the finest grid's scalar maps and mask to the grid of a template's ``anatomy``.

    It also saves the transforms in both directions, as ITK displacement fields.
    """

    class input_spec(ScanInputs):
        tensor = File(exists=True)
        microstructure = File(exists=True)
        template = File(exists=True, mandatory=True)
        label = traits.Str(mandatory=True)
        resolution = traits.Str()
        anatomy = File(exists=True, mandatory=True)
        anatomy_mask = File(exists=True)

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        label, (mask, grid) = self.inputs.label, load_image(self.inputs.mask)
        anatomy, target = read_image(Path(self.inputs.anatomy))
        to_atlas, from_atlas = self._link(anatomy, target)
        atlas = TemplateTransform.load(Path(self.inputs.template))
        pull = spaces.displacement_field(lambda points: atlas.to_scan(to_atlas(points)), target)
        push = spaces.displacement_field(
            lambda points: from_atlas(atlas.to_template(points)), grid
        )
        code = read_xform_code(Path(self.inputs.anatomy))
        for ends, field, world in (
            (("scan", label), pull, code),
            ((label, "scan"), push, SCANNER_XFORM),
        ):
            name = names.TEMPLATE_TRANSFORM(**names.between(*ends))
            path = recorder.file(name, Description="ITK displacement field")
            spaces.write_itk_field(path, *field, world)

        points = spaces.displaced_points(*pull, target)
        coverage = sample(mask, grid, points)
        inside = coverage >= 0.5
        res = self.inputs.resolution or None
        reference: dict[str, Any] = {
            "xform_code": code,
            "SpatialReference": f"templateflow:tpl-{label}",
            "SourceVoxelSize": grid.voxel_size.round(3).tolist(),
        }
        recorder.image(names.MASK(space=label, res=res), inside, target, Type="Brain", **reference)
        rows = [Row(label, anatomy, target, window(anatomy, inside), outline=inside)]
        for model, parameter, image, sidecar in self._maps(mask):
            # Dividing by the coverage keeps the zeros outside the brain from darkening its edge.
            moved = inside * sample(image, grid, points) / np.maximum(coverage, 0.5)
            name = names.MODEL_MAP(space=label, model=model, param=parameter, res=res)
            recorder.image(name, moved, target, **sidecar, **reference)
            if len(rows) == 1:
                rows.append(
                    Row(
                        sidecar["Description"],
                        moved,
                        target,
                        window(moved, inside),
                        unit=sidecar.get("Units", "FA"),
                    )
                )
        for maps in load_microstructure(self.optional_path("microstructure")):
            shares = sample(maps.fitted, maps.grid, points).clip(0.25)
            for model, measures in MICROSTRUCTURE_MEASURES.items():
                for parameter in (
                    each for each in measures if column_of(model, each) in maps.images
                ):
                    moved = (
                        inside
                        * sample(maps.images[column_of(model, parameter)], maps.grid, points)
                        / shares
                    )
                    name = names.MODEL_MAP(space=label, model=model, param=parameter, res=res)
                    about = {
                        "Model": {"Description": MICROSTRUCTURE[model].description},
                        "SourceVoxelSize": maps.grid.voxel_size.round(3).tolist(),
                    }
                    recorder.image(
                        name,
                        moved,
                        target,
                        True,
                        **measures[parameter].sidecar | reference | about,
                    )
        recorder.describe(f"Scalar maps were resampled trilinearly to {label}, from TemplateFlow.")
        caption = "The template under the scan's mask, and the scan's map in its space."
        figure = mosaic(rows, inside, target)
        tag = "".join(filter(str.isalnum, f"{label}res{res}" if res else label))
        recorder.figure(tag, figure, f"In {label} space", caption)
        return {}

    def _link(self, anatomy: np.ndarray, grid: Grid) -> tuple[spaces.PointMap, spaces.PointMap]:
        if spaces.shares_atlas_space(self.inputs.label):
            return np.asarray, np.asarray
        brain, its_grid = read_image(Path(self.inputs.anatomy_mask))
        link = link_to_atlas(anatomy, resample_mask(brain > 0, its_grid, grid), grid)
        return link.to_template, link.to_scan

    def _maps(self, mask: np.ndarray) -> list[tuple[str, str, np.ndarray, dict[str, Any]]]:
        """Each map's model, parameter, image and sidecar."""
        if path := self.optional_path("tensor"):
            tensor = load_tensor(path)[0]
            return [
                ("tensor", name, getattr(tensor, name), {"Model": TENSOR_MODEL, **measure.sidecar})
                for name, measure in TENSOR_MEASURES.items()
            ]
        images = fit_adc(load_scan(self.inputs.scan), mask)
        return [
            ("adc", name, image, {"Model": ADC_MODEL, **measure.sidecar})
            for (name, measure), image in zip(ADC_MEASURES.items(), images, strict=True)
        ]
