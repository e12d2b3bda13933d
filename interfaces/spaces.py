"""Scalar maps and transforms in the space of a template, or of the subject's anatomical image."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..algorithms.dwi.adc import fit_adc
from ..algorithms.dwi.grids import Grid, transform_points
from ..algorithms.dwi.measures import (
    ADC_MEASURES,
    MICROSTRUCTURE_MEASURES,
    TENSOR_MEASURES,
    column_of,
)
from ..algorithms.dwi.nifti import SCANNER_XFORM, read_image, read_xform_code
from ..algorithms.dwi.sampling import regrid, resample_mask, sample
from ..algorithms.errors import note
from ..algorithms.microstructure.methods import MICROSTRUCTURE
from ..algorithms.preprocess.anatomy import Anatomy, align_anatomy
from ..algorithms.registration import spaces
from ..algorithms.registration.link import link_to_atlas
from ..algorithms.registration.transform import TemplateTransform
from ..outputs import names
from ..reports.slices import Row, mosaic, window
from .base import ScanInputs, Step
from .maps import ADC_MODEL, TENSOR_MODEL
from .microstructure import load_microstructure
from .recorder import Recorder
from .store import load_image, load_mask, load_scan, load_tensor

#: In mm: how far around the brain an anatomical image is filled in and shown.
_AROUND = 10.0


class _SpaceInputs(ScanInputs):
    tensor = File(exists=True)
    microstructure = File(exists=True)
    label = traits.Str(mandatory=True)
    resolution = traits.Str()
    anatomy = File(exists=True, mandatory=True)


class MapToTemplate(Step):
    """Resamples the finest grid's scalar maps and mask to the grid of a template's ``anatomy``.

    It also saves the transforms in both directions, as ITK displacement fields.
    """

    class input_spec(_SpaceInputs):
        template = File(exists=True)
        anatomy_mask = File(exists=True)
        voxel_size = traits.Float(desc="in mm, in place of the anatomy's own")

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        label = self.inputs.label
        grid = load_image(self.inputs.mask)[1]
        if not self.optional_path("template"):
            note(f"No map is in {label} space, since the scan is not registered to the template.")
            return {}
        anatomy, target = read_image(Path(self.inputs.anatomy))
        to_atlas, from_atlas = self._link(anatomy, target)
        if size := self.inputs.voxel_size:
            own = target
            target = target.with_resolution(size)
            anatomy = regrid(anatomy, own, target, 1)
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
        whole = tuple(slice(0, length) for length in target.shape)
        points = spaces.displaced_points(*pull, target)
        _save_maps(self, recorder, anatomy, target, whole, points, f"templateflow:tpl-{label}")
        recorder.describe(f"Scalar maps were resampled trilinearly to the template {label}.")
        return {}

    def _link(self, anatomy: np.ndarray, grid: Grid) -> tuple[spaces.PointMap, spaces.PointMap]:
        if spaces.shares_atlas_space(self.inputs.label):
            return np.asarray, np.asarray
        brain, its_grid = read_image(Path(self.inputs.anatomy_mask))
        link = link_to_atlas(anatomy, resample_mask(brain > 0, its_grid, grid), grid)
        return link.to_template, link.to_scan


class MapToAnatomy(Step):
    """Aligns the subject's ``anatomy`` rigidly, and resamples the maps and the mask to its grid.

    It also saves the transforms in both directions, as ITK text files.
    """

    class input_spec(_SpaceInputs):
        acquired_scan = File(exists=True, mandatory=True)
        acquired_mask = File(exists=True, mandatory=True)

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        label = self.inputs.label
        anatomy = Anatomy.read(Path(self.inputs.anatomy))
        scan = load_scan(self.inputs.acquired_scan)
        mask = load_mask(self.inputs.acquired_mask)
        move = align_anatomy(anatomy, scan, mask)
        back = np.linalg.inv(move)
        grid = anatomy.grid
        for ends, pull in ((("scan", label), back), ((label, "scan"), move)):
            name = names.RIGID_TRANSFORM(**names.between(*ends))
            spaces.write_itk_affine(recorder.file(name, Description="ITK rigid transform"), pull)
        voxels = grid.to_voxels(transform_points(move, scan.grid.points()[mask]))
        reach = _AROUND / grid.voxel_size
        corners = np.clip([voxels.min(axis=0) - reach, voxels.max(axis=0) + reach], 0, grid.shape)
        box = tuple(slice(*pair) for pair in corners.astype(int).T.tolist())
        points = transform_points(back, grid.cropped(box).points())
        _save_maps(self, recorder, anatomy.image, grid, box, points, anatomy.source.name)
        recorder.describe(
            f"The {label} was aligned rigidly by mutual information, and scalar maps were "
            "resampled trilinearly to it."
        )
        return {}


def _save_maps(
    step: Step,
    recorder: Recorder,
    anatomy: np.ndarray,
    target: Grid,
    box: tuple[slice, ...],
    points: np.ndarray,
    reference: str,
) -> None:
    """Resample the brain mask and the scalar maps to the ``target`` grid, save and draw them.

    ``anatomy`` is the template's or the subject's image on that grid, and ``reference`` its name
    for the sidecars. Only the voxels within ``box`` are filled. ``points`` (X, Y, Z, 3) say where
    they lie in the scan, in world RAS+ mm.
    """
    label = step.inputs.label
    res = step.inputs.resolution or None
    mask, grid = load_image(step.inputs.mask)
    about: dict[str, Any] = {
        "xform_code": read_xform_code(Path(step.inputs.anatomy)),
        "SpatialReference": reference,
    }

    def save(
        name: str, image: np.ndarray, source: Grid, blank: bool = False, **sidecar: Any
    ) -> None:
        whole = np.zeros(target.shape, image.dtype)
        whole[box] = image
        sidecar["SourceVoxelSize"] = source.voxel_size.round(3).tolist()
        recorder.image(name, whole, target, blank, **sidecar, **about)

    coverage = sample(mask, grid, points)
    shown = target.cropped(box)
    inside = coverage >= 0.5
    save(names.MASK(space=label, res=res), inside, grid, Type="Brain")
    rows = [Row(label, anatomy[box], shown, window(anatomy[box], inside), outline=inside)]
    for model, parameter, image, sidecar in _maps(step, mask):
        # Dividing by the coverage keeps the zeros outside the brain from darkening its edge.
        moved = inside * sample(image, grid, points) / np.maximum(coverage, 0.5)
        save(
            names.MODEL_MAP(space=label, model=model, param=parameter, res=res),
            moved,
            grid,
            **sidecar,
        )
        if len(rows) < 3:
            unit = sidecar.get("Units", "FA" if parameter == "fa" else "")
            rows.append(
                Row(sidecar["Description"], moved, shown, window(moved, inside), unit=unit)
            )
    for maps in load_microstructure(step.optional_path("microstructure")):
        shares = sample(maps.fitted, maps.grid, points).clip(0.25)
        for model, measures in MICROSTRUCTURE_MEASURES.items():
            for parameter in (each for each in measures if column_of(model, each) in maps.images):
                image = maps.images[column_of(model, parameter)]
                save(
                    names.MODEL_MAP(space=label, model=model, param=parameter, res=res),
                    inside * sample(image, maps.grid, points) / shares,
                    maps.grid,
                    True,
                    Model={"Description": MICROSTRUCTURE[model].description},
                    **measures[parameter].sidecar,
                )
    caption = (
        f"The {label} image under the outline of the scan's brain, and the scan's maps in its "
        "space. Their ventricles and edges should lie alike."
    )
    tag = "".join(filter(str.isalnum, f"{label}res{res}" if res else label))
    recorder.figure(tag, mosaic(rows, inside, shown), f"In {label} space", caption)


def _maps(step: Step, mask: np.ndarray) -> list[tuple[str, str, np.ndarray, dict[str, Any]]]:
    """A step's scalar maps, each as (model, parameter, image (X, Y, Z), sidecar).

    They are the tensor's, such as FA and MD, or without a tensor the ADC and the trace image
    within ``mask``. Diffusivities are in mm²/s.
    """
    if path := step.optional_path("tensor"):
        tensor = load_tensor(path)[0]
        return [
            ("tensor", name, getattr(tensor, name), {"Model": TENSOR_MODEL, **measure.sidecar})
            for name, measure in TENSOR_MEASURES.items()
        ]
    images = fit_adc(load_scan(step.inputs.scan), mask)
    return [
        ("adc", name, image, {"Model": ADC_MODEL, **measure.sidecar})
        for (name, measure), image in zip(ADC_MEASURES.items(), images, strict=True)
    ]
