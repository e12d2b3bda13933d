"""The tract table, and profiles along each tract, of any named scalar maps."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..dwi.measures import MEASURES, Measure, ScalarMaps
from ..dwi.tensor import Tensor
from .bundles import Bundle
from .selection import nodes, voxel_indices

#: About one node for each 2 mm voxel of a long tract.
PROFILE_NODES = 50
#: The ending of a column that is measured on the acquired grid.
ACQUIRED = "_acquired"
#: What a table of tracts or regions may have.
TRACT_MEASURES = ("volume_mm3", *MEASURES, "v1_coherence")
#: Those that Olchanyi et al. compare with 3 T, and that the group report shows.
MAIN_MEASURES = ("fa", "md", "v1_coherence")
#: The columns of the standard errors, and of each row's definition.
STANDARD_ERRORS, MEASURED_IN = ("fa_se", "md_se"), "measured_in"
#: The column of the share of each tract that lies in the user's lesion mask.
LESION_SHARE = "lesion_share"
#: Users' scripts may count columns, so any other measure's go after these.
_LEADING = ("volume_mm3", "fa", "md", "ad", "rd", "v1_coherence")
_DESCRIPTIONS = {
    "tract": "Name of the bundle",
    "hemisphere": "L or R, or n/a for a bundle that crosses the midline",
    "node": "Position along the bundle, from its first end to its second",
    "streamlines": "Streamlines left after pruning, which is no measure of connection strength",
    "volume_mm3": "Volume of the voxels that the streamlines pass, in mm^3",
    "v1_coherence": "Squared length of the mean principal direction: 1 in a straight bundle",
    "fa_se": "Standard deviation of fa to expect over repeated scans of this head",
    "md_se": "Standard deviation of md to expect over repeated scans of this head, in mm^2/s",
    LESION_SHARE: "Share of the tract that lies in the lesion mask, weighted as its means are",
    MEASURED_IN: "What the means are taken over: the atlas's population map of this name, or "
    "the scan's own streamlines. Values are comparable only where this is the same",
}

Row = dict[str, Any]


def v1_coherence(v1: np.ndarray) -> float:
    """How parallel unit principal directions v (V, 3) are, from 0 to 1 (Olchanyi et al., Eq. 33).

    It is ‖mean of sign(v·r)·v‖². The sign of each v is arbitrary, so the reference direction r is
    the principal eigenvector of Σ vvᵀ.
    """
    reference = np.linalg.eigh(v1.T @ v1)[1][:, -1]
    aligned = np.where(v1 @ reference < 0, -1, 1)[:, None] * v1
    return float(np.sum(aligned.mean(axis=0) ** 2))


def tract_table(bundles: Sequence[Bundle], finest: ScalarMaps, acquired: ScalarMaps) -> list[Row]:
    """A row for each bundle: its streamline count, volume in mm³, V1 coherence and maps' means.

    The values come from the ``finest`` maps, and again from those on the ``acquired`` grid, in
    columns that end in ``_acquired``. What could not be measured is NaN.
    """
    rows = []
    for bundle in bundles:
        values = _measure(bundle, finest)
        values |= {name + ACQUIRED: value for name, value in _measure(bundle, acquired).items()}
        row = {**_identity(bundle), "streamlines": len(bundle.streamlines) or np.nan, **values}
        rows.append(in_order(row, [*finest.images, *acquired.images]))
    return rows


def tract_profiles(bundles: Sequence[Bundle], maps: ScalarMaps) -> list[Row]:
    """Along-tract profiles: a row with each map's mean, for each bundle and each of 50 nodes.

    The nodes run from the edge of the first end region to that of the second.
    """
    return [
        {**_identity(bundle), "node": node, **dict(zip(maps.images, values, strict=True))}
        for bundle in bundles
        for node, values in enumerate(_profile(bundle, maps).tolist(), start=1)
    ]


def in_order(row: Row, measures: Sequence[str]) -> Row:
    """A table's row, reordered to end in its standard errors, ``measured_in`` and extra measures.

    The extra ones are the ``measures`` other than volume, FA, MD, AD, RD and V1 coherence.
    """
    return {column: row[column] for column in new_columns_last(row, measures)}


def new_columns_last(columns: Iterable[str], measures: Sequence[str]) -> list[str]:
    """A table's columns, reordered to end in standard errors, ``measured_in`` and extra measures.

    The extra ones are the ``measures`` other than volume, FA, MD, AD, RD and V1 coherence. They go
    last because users' scripts may count columns.
    """
    added = [*STANDARD_ERRORS, MEASURED_IN, *(name for name in measures if name not in _LEADING)]

    def rank(column: str) -> int:
        measure = column.removesuffix("_raw").removesuffix(ACQUIRED)
        return added.index(measure) if measure in added else -1

    return sorted(columns, key=rank)


def describe_columns(columns: Iterable[str], measures: dict[str, Measure]) -> dict[str, Any]:
    """The BIDS sidecar of a tract table or of profiles, whose maps are of these ``measures``."""
    texts = _DESCRIPTIONS | {name: measure.of_mean for name, measure in measures.items()}
    texts |= {name + ACQUIRED: f"{text}, on the acquired grid" for name, text in texts.items()}
    return {column: {"Description": texts[column]} for column in columns}


def _identity(bundle: Bundle) -> Row:
    return {"tract": bundle.definition.name, "hemisphere": bundle.definition.hemisphere}


def _measure(bundle: Bundle, maps: ScalarMaps) -> dict[str, float]:
    """A bundle's volume in mm³, V1 coherence and mean of each map, by column name.

    The means are over its population map, if it has one. The volume and coherence are always those
    of the streamlines, and so of the scan itself.
    """
    values = _in_streamlines(bundle, maps)
    if bundle.map:
        means = maps.means(bundle.map.points, bundle.map.density[None])[0]
        values |= dict(zip(maps.images, means.tolist(), strict=True))
    return values


def _in_streamlines(bundle: Bundle, maps: ScalarMaps) -> dict[str, float]:
    """A bundle's volume in mm³, map means and any V1 coherence, over its streamlines' voxels.

    Scalars are weighted by the streamlines in each voxel, so that the fringe counts little.
    """
    names = ["volume_mm3", *maps.images] + ["v1_coherence"] * (maps.tensor is not None)
    points = np.concatenate(bundle.streamlines) if bundle.found else np.zeros((0, 3))
    passed, density = np.unique(voxel_indices(points, maps.grid), return_counts=True)
    fitted = maps.fitted[np.unravel_index(passed, maps.grid.shape)]
    if not fitted.any():
        return dict.fromkeys(names, np.nan)
    voxels = np.unravel_index(passed[fitted], maps.grid.shape)
    values = [fitted.sum() * maps.grid.voxel_volume]
    values += [
        np.average(image[voxels], weights=density[fitted]) for image in maps.images.values()
    ]
    if maps.tensor is not None:
        tensors = Tensor(maps.tensor.diffusivity[voxels], maps.tensor.s0[voxels])
        values.append(v1_coherence(tensors.v1))
    return dict(zip(names, map(float, values), strict=True))


def _profile(bundle: Bundle, maps: ScalarMaps) -> np.ndarray:
    """The mean of each scalar map at each node along a bundle, as (nodes, maps).

    It is over the trunk of the bundle's population map, or else over the streamlines.
    """
    if bundle.map:
        steps = (PROFILE_NODES - 1) * bundle.map.positions - np.arange(PROFILE_NODES)[:, None]
        nearness = np.exp(-0.5 * steps**2) * (np.abs(steps) < 3)
        return maps.means(bundle.map.points, nearness * bundle.map.trunk)
    if not bundle.found:
        return np.full((PROFILE_NODES, len(maps.images)), np.nan)
    passed = voxel_indices(nodes(bundle.trunks, PROFILE_NODES).reshape(-1, 3), maps.grid)
    voxels = np.unravel_index(passed.reshape(-1, PROFILE_NODES), maps.grid.shape)
    fitted = maps.fitted[voxels]
    values = np.stack([np.where(fitted, image[voxels], 0) for image in maps.images.values()], -1)
    counts = fitted.sum(axis=0)
    return values.sum(axis=0) / np.where(counts > 0, counts, np.nan)[:, None]
