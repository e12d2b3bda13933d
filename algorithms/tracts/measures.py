"""The tract table, and profiles along each tract."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..dwi.grids import Grid
from ..dwi.tensor import Tensor
from .bundles import Bundle
from .selection import nodes, voxel_indices

SCALARS = ("fa", "md", "ad", "rd")
MEASURES = ("volume_mm3", *SCALARS, "v1_coherence")
PROFILE_NODES = 50
COLUMNS = {
    "tract": "Name of the bundle",
    "hemisphere": "L or R, or n/a for a bundle that crosses the midline",
    "node": "Position along the bundle, from its first end to its second",
    "streamlines": "Streamlines left after pruning, which is no measure of connection strength",
    "volume_mm3": "Volume of the voxels that the streamlines pass, in mm^3",
    "fa": "Mean fractional anisotropy",
    "md": "Mean of the mean diffusivity, in mm^2/s",
    "ad": "Mean axial diffusivity, in mm^2/s",
    "rd": "Mean radial diffusivity, in mm^2/s",
    "v1_coherence": "Squared length of the mean principal direction: 1 in a straight bundle",
}

Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class TensorMaps:
    """Tensors (X, Y, Z, 6) in mm²/s and world RAS+, zero outside the brain, and their grid."""

    diffusivity: np.ndarray
    grid: Grid

    def at(self, points: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """The tensors of the voxels that hold world points (P, 3), and each point's voxel."""
        voxels, owner = np.unique(voxel_indices(points, self.grid), return_inverse=True)
        diffusivity = self.diffusivity[np.unravel_index(voxels, self.grid.shape)]
        return Tensor(diffusivity, np.ones(len(voxels))), owner


def v1_coherence(v1: np.ndarray) -> float:
    """Eq. 33 of Olchanyi et al.: ‖mean of sign(v·r)·v‖² over unit vectors v (V, 3).

    The sign of each v is arbitrary, so their mean r is the main axis of Σ vvᵀ.
    """
    reference = np.linalg.eigh(v1.T @ v1)[1][:, -1]
    aligned = np.where(v1 @ reference < 0, -1, 1)[:, None] * v1
    return float(np.sum(aligned.mean(axis=0) ** 2))


def tract_table(bundles: Sequence[Bundle], finest: TensorMaps, acquired: TensorMaps) -> list[Row]:
    """One row per bundle. The same streamlines are measured on both grids; NaN is "not found"."""
    return [
        {
            **_identity(bundle),
            "streamlines": len(bundle.streamlines) or np.nan,
            **_measure(bundle, finest),
            **{f"{name}_acquired": value for name, value in _measure(bundle, acquired).items()},
        }
        for bundle in bundles
    ]


def tract_profiles(bundles: Sequence[Bundle], maps: TensorMaps) -> list[Row]:
    """One row per bundle and node, from the edge of the first end region to that of the second."""
    return [
        {**_identity(bundle), "node": node, **dict(zip(SCALARS, values, strict=True))}
        for bundle in bundles
        for node, values in enumerate(_profile(bundle, maps).tolist(), start=1)
    ]


def _identity(bundle: Bundle) -> Row:
    return {"tract": bundle.definition.name, "hemisphere": bundle.definition.hemisphere}


def _measure(bundle: Bundle, maps: TensorMaps) -> dict[str, float]:
    """Scalars are weighted by the streamlines in each voxel, so that the fringe counts little."""
    if not bundle.found:
        return dict.fromkeys(MEASURES, np.nan)
    tensor, owner = maps.at(np.concatenate(bundle.streamlines))
    fitted = tensor.diffusivity.any(axis=-1)
    if not fitted.any():
        return dict.fromkeys(MEASURES, np.nan)
    density = np.bincount(owner) * fitted
    return {
        "volume_mm3": fitted.sum() * maps.grid.voxel_volume,
        **{name: float(np.average(getattr(tensor, name), weights=density)) for name in SCALARS},
        "v1_coherence": v1_coherence(tensor.v1[fitted]),
    }


def _profile(bundle: Bundle, maps: TensorMaps) -> np.ndarray:
    """(nodes, scalars): the mean over the streamlines at each node."""
    if not bundle.found:
        return np.full((PROFILE_NODES, len(SCALARS)), np.nan)
    tensor, owner = maps.at(nodes(bundle.trunks, PROFILE_NODES).reshape(-1, 3))
    owner = owner.reshape(-1, PROFILE_NODES)
    counts = np.asarray(tensor.diffusivity.any(axis=-1))[owner].sum(axis=0)
    scalars = np.stack([getattr(tensor, name) for name in SCALARS], axis=-1)
    return scalars[owner].sum(axis=0) / np.where(counts > 0, counts, np.nan)[:, None]
