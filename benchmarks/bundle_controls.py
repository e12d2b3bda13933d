"""Bundles must be found where there are fibres, and nowhere else.

The long-TR case's FODs are replaced by ones that hold no anatomy. Its FA, MD, mask and
registration stay, so the shape of the white matter still guides the streamlines.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from scipy.spatial import KDTree

from ulfdmri.algorithms.dwi.sampling import regrid
from ulfdmri.algorithms.errors import ScanWarning
from ulfdmri.algorithms.tracts import bundles
from ulfdmri.algorithms.tracts.definitions import load_definitions

from .bundle_definitions import is_own, population
from .common import print_table
from .tract_inputs import TrackingInputs, ulf_inputs

#: A point this close (mm) to a streamline of the population's bundle is in place.
NEAR = 5.0


def controls(inputs: TrackingInputs) -> Iterator[tuple[str, np.ndarray]]:
    yield "As fitted", inputs.fod
    yield "Isotropic", inputs.fod * (np.arange(inputs.fod.shape[3]) == 0)
    coarse = inputs.grid.with_resolution(3.5)
    drawn = np.random.default_rng(0).choice(inputs.fod[inputs.tensor.fa > 0.25], coarse.shape)
    yield "Shuffled at 3.5 mm", regrid(drawn, coarse, inputs.grid, order=3)


def in_place(bundle: bundles.Bundle, inputs: TrackingInputs, atlas: dict) -> float:
    name, side = bundle.definition.name, bundle.definition.hemisphere
    own = [points for file in atlas if is_own(file, name, side) for points in atlas[file]]
    points = inputs.template.to_template(np.concatenate(bundle.streamlines)[::10])
    return float(np.mean(KDTree(np.concatenate(own)).query(points)[0] <= NEAR))


def rows() -> Iterator[dict[str, object]]:
    inputs, atlas = ulf_inputs(), population()
    for name, fod in controls(inputs):
        tracker = replace(inputs, fod=fod).tracker()
        # The check on direction is applied below, to show what would pass without it.
        with patch.object(bundles, "MAX_DEVIATION", 90.0):
            tracked = bundles.track_bundles(
                tracker, load_definitions(), inputs.template.to_template
            )
        joined = [bundle for bundle in tracked if bundle.found]
        angles = np.array(
            [bundles.peak_deviation(bundle.streamlines, tracker) for bundle in joined]
        )
        found = [joined[index] for index in np.flatnonzero(angles <= bundles.MAX_DEVIATION)]
        shares = [in_place(bundle, inputs, atlas) for bundle in found]
        yield {
            "FODs": name,
            "With 50 streamlines": len(joined),
            "Deviation": f"{angles.min():.0f}° to {angles.max():.0f}°" if joined else "n/a",
            "Found": len(found),
            f"Points within {NEAR:g} mm of the population bundle, mean (worst)": (
                f"{np.mean(shares):.0%} ({min(shares):.0%})" if found else "n/a"
            ),
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ScanWarning)
    print_table(rows())
