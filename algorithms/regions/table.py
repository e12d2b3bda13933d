"""A table with a row for each region, and the mean of each map in it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..dwi.grids import Grid
from ..dwi.measures import Measure, ScalarMaps
from ..tracts.bundles import ATLAS_ALONE, OWN_ANATOMY
from ..tracts.measures import ACQUIRED, MEASURED_IN

#: A region is n/a unless this share of it was seen. Chosen by hand.
LEAST_SEEN = 0.5
_DESCRIPTIONS = {
    "region": "Name of the region",
    "hemisphere": "L or R, or n/a for a region that has no side",
    "index": "Its value in the label image",
    "volume_mm3": "Volume of the region in this scan, in mm^3",
    MEASURED_IN: "How the region was placed. Pool only values that have the same entry",
}


@dataclass(frozen=True, eq=False)
class Region:
    """A named region of a scan: ``points`` (P, 3) in world RAS+ mm, with ``weights`` (P,).

    ``volume`` is in mm³. A region that was not found has no points.
    """

    name: str
    hemisphere: str | None
    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0))
    volume: float = np.nan

    @classmethod
    def of_image(
        cls, name: str, hemisphere: str | None, weights: np.ndarray, grid: Grid
    ) -> "Region":
        """The region of the voxels where an image of weights (X, Y, Z) is above zero."""
        inside = weights > 0
        if not inside.any():
            return cls(name, hemisphere)
        points = grid.to_world(np.argwhere(inside))
        return cls(
            name,
            hemisphere,
            points,
            weights[inside].astype(float),
            inside.sum() * grid.voxel_volume,
        )


def region_table(regions: Sequence[Region], maps: Sequence[ScalarMaps]) -> list[dict[str, Any]]:
    """One row for each region, with its volume in mm³ and the weighted mean of each map in it.

    The maps may lie on different grids. A region that was not seen has NaN.
    """
    rows = []
    for region in regions:
        row = {"region": region.name, "hemisphere": region.hemisphere, "volume_mm3": region.volume}
        for each in maps:
            row |= _means(region, each)
        rows.append(row)
    return rows


def with_acquired(
    rows: Sequence[dict[str, Any]], regions: Sequence[Region], maps: ScalarMaps
) -> list[dict[str, Any]]:
    """A region table's rows, with columns added for each region's means on the acquired grid.

    ``maps`` are on that grid, and their columns end in ``_acquired``. A last column,
    ``measured_in``, says how the regions were placed.
    """
    return [
        row
        | {name + ACQUIRED: mean for name, mean in _means(region, maps).items()}
        | {MEASURED_IN: ATLAS_ALONE + OWN_ANATOMY}
        for row, region in zip(rows, regions, strict=True)
    ]


def describe_regions(columns: Sequence[str], measures: dict[str, Measure]) -> dict[str, Any]:
    """The BIDS sidecar of a region table: a description of each of its ``columns``, by name.

    ``measures`` describes the maps whose means the table holds.
    """
    texts = _DESCRIPTIONS | {name: measure.of_mean for name, measure in measures.items()}
    texts |= {name + ACQUIRED: f"{texts[name]}, on the acquired grid" for name in measures}
    return {column: {"Description": texts[column]} for column in columns}


def _means(region: Region, maps: ScalarMaps) -> dict[str, float]:
    means = maps.means(region.points, region.weights[None])[0]
    return dict(zip(maps.images, means.tolist(), strict=True))
