"""Scalar maps and transforms in a template's space."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..algorithms.dwi.adc import fit_adc
from ..algorithms.dwi.grids import Grid
from ..algorithms.dwi.nifti import read_image, read_mask
from ..algorithms.dwi.sampling import sample
from ..algorithms.registration import spaces
from ..algorithms.registration.transform import TemplateTransform
from ..reports.slices import Row, mosaic, window
from .base import ScanInputs, Step
from .maps import ADC_MAPS, ADC_MODEL, SCALAR_MAPS, TENSOR_MODEL
from .recorder import Record
from .store import load_image, load_scan, load_tensor


class MapToSpace(Step):
    class input_spec(ScanInputs):
        tensor = File(exists=True)
        template = File(exists=True, mandatory=True)
        label = traits.Str(mandatory=True)
        resolution = traits.Str()
        anatomy = File(exists=True, mandatory=True)
        anatomy_mask = File(exists=True)

    def perform(self, record: Record) -> dict[str, Any]:
        label, (mask, grid) = self.inputs.label, load_image(self.inputs.mask)
        anatomy, target = read_image(Path(self.inputs.anatomy))
        to_atlas, from_atlas = self._link(anatomy, target)
        atlas = TemplateTransform.load(Path(self.inputs.template))
        pull = spaces.displacement_field(lambda points: atlas.to_scan(to_atlas(points)), target)
        push = spaces.displacement_field(
            lambda points: from_atlas(atlas.to_template(points)), grid
        )
        for name, field in ((f"from-scan_to-{label}", pull), (f"from-{label}_to-scan", push)):
            path = record.file(
                f"{name}_mode-image_xfm.nii.gz", Description="ITK displacement field"
            )
            spaces.write_itk_field(path, *field)

        points = spaces.displaced_points(*pull, target)
        coverage = sample(mask, grid, points)
        inside = coverage >= 0.5
        res = f"_res-{self.inputs.resolution}" if self.inputs.resolution else ""
        reference: dict[str, Any] = {"SpatialReference": f"templateflow:tpl-{label}"}
        reference["SourceVoxelSize"] = grid.voxel_size.round(3).tolist()
        record.image(
            f"space-{label}{res}_desc-brain_mask", inside, target, Type="Brain", **reference
        )
        rows = [Row(label, anatomy, target, window(anatomy, inside), outline=inside)]
        for name, image, sidecar in self._maps(mask):
            # Dividing by the coverage keeps the zeros outside the brain from darkening its edge.
            moved = inside * sample(image, grid, points) / np.maximum(coverage, 0.5)
            record.image(
                f"space-{label}_{name}{res}_dwimap", moved, target, **sidecar, **reference
            )
            if len(rows) == 1:
                rows.append(Row(sidecar["Description"], moved, target, window(moved, inside)))
        record.describe(f"Scalar maps were resampled trilinearly to {label}, from TemplateFlow.")
        caption = "The template under the scan's mask, and the scan's map in its space."
        figure = mosaic(rows, inside, target)
        record.figure(
            "".join(filter(str.isalnum, label + res)), figure, f"In {label} space", caption
        )
        return {}

    def _link(self, anatomy: np.ndarray, grid: Grid) -> tuple[spaces.PointMap, spaces.PointMap]:
        if spaces.shares_atlas_space(self.inputs.label):
            return np.asarray, np.asarray
        brain = anatomy * read_mask(Path(self.inputs.anatomy_mask), grid)
        return spaces.link_to_atlas(brain, grid, Path.cwd())

    def _maps(self, mask: np.ndarray) -> list[tuple[str, np.ndarray, dict[str, Any]]]:
        if path := self.optional_path("tensor"):
            tensor = load_tensor(path)[0]
            return [
                (
                    f"model-tensor_param-{name}",
                    getattr(tensor, name),
                    {"Model": TENSOR_MODEL, **sidecar},
                )
                for name, sidecar in SCALAR_MAPS.items()
            ]
        images = fit_adc(load_scan(self.inputs.scan), mask)
        return [
            (f"model-adc_param-{name}", image, {"Model": ADC_MODEL, **sidecar})
            for (name, sidecar), image in zip(ADC_MAPS.items(), images, strict=True)
        ]
