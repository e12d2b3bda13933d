"""Measuring maps within the named bundles."""

from typing import Any

from nipype.interfaces.base import File

from ..algorithms.dwi.measures import TENSOR_MEASURES, ScalarMaps
from ..algorithms.tracts.bundles import MIN_STREAMLINES, Bundle
from ..algorithms.tracts.measures import describe_columns, tract_profiles, tract_table
from ..outputs import names
from ..reports.tracts import profiles_figure
from .base import Step, StepInputs
from .recorder import Recorder
from .store import load_object, load_tensor


class MeasureTracts(Step):
    """Writes the tract table of both grids, and the profiles of the finest."""

    class input_spec(StepInputs):
        bundles = File(exists=True, mandatory=True)
        tensor = File(exists=True, mandatory=True, desc="on the finest grid")
        acquired_tensor = File(exists=True, mandatory=True)

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        bundles: list[Bundle] = load_object(self.inputs.bundles)
        finest = ScalarMaps.of_tensor(*load_tensor(self.inputs.tensor))
        acquired = ScalarMaps.of_tensor(*load_tensor(self.inputs.acquired_tensor))
        table, profiles = tract_table(bundles, finest, acquired), tract_profiles(bundles, finest)
        for name, rows, title in (
            (names.TRACT_TABLE(), table, "Tract measures"),
            (names.TRACT_PROFILES(), profiles, ""),
        ):
            recorder.table(name, rows, title, **describe_columns(rows[0], TENSOR_MEASURES))
        if any(bundle.found for bundle in bundles):
            recorder.describe(
                "Tensor measures were averaged over each bundle, weighted by streamline density, "
                f"and a bundle with fewer than {MIN_STREAMLINES} streamlines was treated as "
                "missing."
            )
            caption = (
                "FA from each tract's first end to its second. Left is blue, right is orange."
            )
            recorder.figure("profiles", profiles_figure(profiles), "Tract profiles", caption)
        return {}
