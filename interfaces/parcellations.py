"""Parcellations: their label images, their region tables and their connectomes."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..algorithms.connectome.matrices import MATRICES, connectivity, end_regions, streamline_means
from ..algorithms.connectome.weights import streamline_weights
from ..algorithms.dwi.measures import MEASURES, ScalarMaps
from ..algorithms.errors import listed, warn
from ..algorithms.io.tables import write_matrix
from ..algorithms.regions.parcellation import Parcellation
from ..algorithms.regions.table import describe_regions, region_table, with_acquired
from ..algorithms.registration.transform import TemplateTransform
from ..algorithms.tracts.field import white_matter_of
from ..outputs import names
from ..reports.regions import matrix_figure, parcellation_figure
from .base import Step, StepInputs, StepOutputs
from .microstructure import load_microstructure
from .recorder import Recorder
from .regions import BothGridsInputs, acquired_fluid, maps_of_both_grids
from .store import load_image, load_object, load_tensor, load_tractogram, save_object


class WeighStreamlines(Step):
    """The step that finds each streamline's SIFT2 weight, length, and mean FA and MD.

    Lengths are in mm and MD in mm²/s. The connectomes are built from these.
    """

    class input_spec(StepInputs):
        tractogram = File(exists=True, mandatory=True)
        fod = File(exists=True, mandatory=True)
        tensor = File(exists=True, mandatory=True)

    class output_spec(StepOutputs):
        values = File()

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        tractogram = load_tractogram(self.inputs.tractogram)
        tensor, grid = load_tensor(self.inputs.tensor)
        maps = ScalarMaps.of_tensor(tensor, grid)
        fod = load_image(self.inputs.fod)[0]
        # The FOD is a share of each voxel's b0.
        fod *= (tensor.s0 / np.median(tensor.s0[maps.fitted]))[..., None]
        weights = streamline_weights(tractogram, fod, white_matter_of(tensor), grid)
        recorder.describe(
            "Streamlines were weighted so that their density matches the fibre density of each "
            "FOD lobe in white matter (Smith 2015).",
            "Smith RE et al. (2015). SIFT2: Enabling dense quantitative assessment of brain white "
            "matter connectivity using streamlines tractography. NeuroImage 119:338-351.",
        )
        return {"values": save_object("values", (weights, streamline_means(tractogram, maps)))}


class Parcellate(Step):
    """The step that maps a template's parcellation into the scan, and measures its parcels.

    It saves the label image on the finest grid and a table of regional means. Given a tractogram,
    it also saves the connectomes.
    """

    class input_spec(BothGridsInputs):
        files = traits.Any(mandatory=True, desc="ParcellationFiles")
        watched = traits.List(File(exists=True), desc="the same, for Nipype's cache")
        fine = traits.Bool(mandatory=True)
        template = File(exists=True)
        tractogram = File(exists=True)
        streamline_values = File(exists=True)

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        label = self.inputs.files.label
        parcellation = Parcellation.read(self.inputs.files)
        maps, acquired = maps_of_both_grids(self)
        image = np.full(maps.grid.shape, -1)
        if path := self.optional_path("template"):
            image = parcellation.in_scan(TemplateTransform.load(path), maps.fitted, maps.grid)
        regions = parcellation.as_regions(image, maps.grid, acquired_fluid(self))
        if unseen := [region.name for region in regions if not len(region.points)]:
            why = (
                "less than half of each is in the brain mask"
                if path
                else "there is no registration"
            )
            warn(f"These regions of {label} are n/a, since {why}: {listed(unseen, 10)}.")
        rows = region_table(
            regions, [maps, *load_microstructure(self.optional_path("microstructure"))]
        )
        rows = [
            row | {"index": index}
            for row, index in zip(rows, parcellation.labels.tolist(), strict=True)
        ]
        rows = with_acquired(rows, regions, acquired)
        recorder.table(
            names.REGION_TABLE(seg=label), rows, "", **describe_regions(list(rows[0]), MEASURES)
        )
        if (image >= 0).any():
            self._record_labels(recorder, parcellation, image, maps)
        if tractogram := self.optional_path("tractogram"):
            seen = np.array([len(region.points) > 0 for region in regions])
            self._record_connectome(
                recorder,
                parcellation,
                end_regions(load_tractogram(tractogram), image, maps.grid),
                seen,
            )
        return {}

    def _record_labels(
        self, recorder: Recorder, parcellation: Parcellation, image: np.ndarray, maps: ScalarMaps
    ) -> None:
        label = self.inputs.files.label
        source = Path(self.inputs.files.image).name
        name = names.PARCELLATION(seg=label, res=names.res(self.inputs.fine))
        recorder.image(
            name,
            np.append(parcellation.labels, 0)[image],
            maps.grid,
            Description=f"{source}, carried to this scan",
        )
        lookup = zip(parcellation.labels.tolist(), parcellation.names, strict=True)
        recorder.table(
            name.replace(".nii.gz", ".tsv"),
            [{"index": index, "name": text} for index, text in lookup],
        )
        recorder.describe(
            f"The parcellation {label} was carried to the scan by its registration to MNI152."
        )
        caption = (
            "The parcels' outlines on the diffusivity. They should lie on the cortex and the "
            "deep nuclei."
        )
        recorder.figure(
            f"seg{label}", parcellation_figure(maps, image), f"Parcellation {label}", caption
        )

    def _record_connectome(
        self, recorder: Recorder, parcellation: Parcellation, ends: np.ndarray, seen: np.ndarray
    ) -> None:
        label = self.inputs.files.label
        matrices = connectivity(ends, seen, *load_object(self.inputs.streamline_values))
        for measure, matrix in matrices.items():
            path = recorder.file(
                names.MATRIX(seg=label, meas=measure),
                Description=MATRICES[measure],
                StreamlineCount=len(ends),
            )
            write_matrix(path, parcellation.names, matrix)
        joined = float(np.mean((ends >= 0).all(axis=1)))
        recorder.describe(
            "Each streamline's ends were given to the nearest parcel within 4 mm, for the "
            "connectomes."
        )
        caption = (
            f"{joined:.0%} of the {len(ends):,} streamlines end in a parcel on both sides. Grey "
            "regions were not seen."
        )
        recorder.figure(
            f"matrix{label}", matrix_figure(matrices["count"]), f"Connectome {label}", caption
        )
