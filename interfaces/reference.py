"""The step that compares a scan with a reference scan of the same head."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File

from ..algorithms.dwi.files import SeriesFiles, read_series
from ..algorithms.dwi.grids import Grid
from ..algorithms.dwi.nifti import read_mask
from ..algorithms.errors import InputError, ProcessingError, warn
from ..algorithms.evaluation.alignment import align_rigidly
from ..algorithms.evaluation.comparison import (
    MAPS,
    Comparison,
    aligned_reference,
    compare,
)
from ..algorithms.evaluation.metric_names import METRICS
from ..algorithms.tracts.files import read_fod
from ..outputs import names
from ..reports.comparison import CAPTION, comparison_figure
from .base import ScanInputs, Step
from .recorder import Recorder
from .store import load_image, load_mask, load_scan

_COLUMNS = {
    "metric": {"Description": "What is compared", "Levels": METRICS},
    "value": {"Description": "For the finest grid"},
    "value_acquired": {"Description": "For the acquired grid"},
}


class CompareWithReference(Step):
    """The step that compares a scan's maps with those of a reference scan of the same head.

    The reference is aligned rigidly, and both the acquired and the finest grid are compared.
    ``scan``, ``mask`` and ``fod`` are the finest's. Metrics are taken at the reference's voxels,
    and difference maps are saved on the scan's grids. A failed alignment is only a warning.
    """

    class input_spec(ScanInputs):
        fod = File(exists=True)
        acquired_scan = File(exists=True, mandatory=True)
        acquired_mask = File(exists=True, mandatory=True)
        acquired_fod = File(exists=True)
        reference_dwi = File(exists=True, mandatory=True)
        reference_bval = File(exists=True, mandatory=True)
        reference_bvec = File(exists=True, mandatory=True)
        reference_mask = File(exists=True, mandatory=True)
        reference_fod = File(exists=True)
        reference_tracts = File(exists=True)
        reference_regions = File(exists=True)

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        try:
            self._compare(recorder)
        except ProcessingError as error:
            warn(f"{error} The scan was not compared with its reference.")
            return {}
        for kind, name in (
            ("tract", names.REFERENCE_TRACT_TABLE),
            ("region", names.REFERENCE_REGION_TABLE),
        ):
            if table := self.optional_path(f"reference_{kind}s"):
                description = f"The reference scan's {kind} table, for the group level"
                shutil.copyfile(table, recorder.file(name(), Description=description))
        return {}

    def _compare(self, recorder: Recorder) -> None:
        inputs = self.inputs
        image, bval, bvec = map(
            Path, (inputs.reference_dwi, inputs.reference_bval, inputs.reference_bvec)
        )
        other = read_series([SeriesFiles(image, bval, bvec)])
        other_mask = read_mask(Path(inputs.reference_mask), other.grid)
        scan = load_scan(inputs.acquired_scan)
        mask = load_mask(inputs.acquired_mask)
        transform, score = align_rigidly(scan, mask, other, other_mask)

        other_fod = None
        if path := self.optional_path("reference_fod"):
            other_fod, grid = read_fod(path)
            if not grid.matches(other.grid):
                raise InputError(
                    path, "it is not on its series' grid", "Process the reference again"
                )
        reference = aligned_reference(other, other_mask, other_fod, transform, mask, scan.grid)

        fine = load_scan(inputs.scan)
        finest = acquired = compare(scan, self._fod("acquired_fod"), reference)
        _record_maps(recorder, acquired, scan.grid, fine=False)
        if not fine.grid.matches(scan.grid):
            finest = compare(fine, self._fod("fod"), reference)
            _record_maps(recorder, finest, fine.grid, fine=True)
        rows = [
            {"metric": name, "value": value, "value_acquired": acquired.metrics.get(name)}
            for name, value in finest.metrics.items()
        ]
        source = Path(inputs.reference_dwi).name
        recorder.table(names.REFERENCE_METRICS(), rows, f"Agreement with {source}", **_COLUMNS)
        figure = comparison_figure(finest, reference, load_mask(inputs.mask), fine.grid)
        recorder.figure("reference", figure, "Differences from the reference", CAPTION)
        recorder.record.quality["reference_score"] = score
        recorder.describe(
            "A reference scan of the same head was aligned rigidly by diffusivity and anisotropy, "
            "its directions were turned with it, and the scan was compared at its voxels."
        )

    def _fod(self, name: str) -> np.ndarray | None:
        path = self.optional_path(name)
        return load_image(path)[0] if path else None


def _record_maps(recorder: Recorder, comparison: Comparison, grid: Grid, fine: bool) -> None:
    for name, image in comparison.maps.items():
        file = names.DIFFERENCE_MAP(param=name, res=names.res(fine))
        recorder.image(file, image, grid, may_be_blank=True, Description=MAPS[name])
