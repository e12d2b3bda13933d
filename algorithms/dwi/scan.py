"""A diffusion scan in memory."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .gradients import Gradients
from .grids import Grid


@dataclass(frozen=True, eq=False)
class Scan:
    """A diffusion scan: float32 volumes (X, Y, Z, N), their affine and their gradients.

    The ``affine`` (4, 4) leads from voxels to world RAS+ mm. ``resolution`` (3,) is the size in mm
    of the voxels that were acquired, if that is known. ``sidecar`` has the entries of its BIDS
    sidecar, and ``preprocessed`` says whether it is corrected already.
    """

    data: np.ndarray
    affine: np.ndarray
    gradients: Gradients
    resolution: np.ndarray | None = None
    sidecar: Mapping[str, Any] = field(default_factory=dict)
    preprocessed: bool = False

    def __repr__(self) -> str:
        shape = "×".join(map(str, self.grid.shape))
        size = "×".join(f"{side:.3g}" for side in self.grid.voxel_size)
        weighting = f"{self.gradients.is_b0.sum()} b0, {self.gradients.weighting}"
        return f"<Scan: {shape} voxels of {size} mm, {weighting}>"

    def __post_init__(self) -> None:
        if self.data.ndim != 4 or self.data.shape[3] != len(self.gradients):
            raise ValueError(f"data {self.data.shape} need {len(self.gradients)} volumes")
        object.__setattr__(self, "data", np.asarray(self.data, np.float32))

    @property
    def grid(self) -> Grid:
        """The grid of the stored voxels."""
        return Grid(self.data.shape[:3], self.affine)

    @property
    def acquired_voxel_size(self) -> np.ndarray:
        """The acquired voxels' size (3,) in mm: ``resolution``, or else the stored size."""
        return self.grid.voxel_size if self.resolution is None else self.resolution

    @property
    def zero_filled(self) -> bool:
        """Whether the stored voxels differ in size from those that were acquired."""
        return not np.allclose(self.acquired_voxel_size, self.grid.voxel_size)

    @property
    def mean_b0(self) -> np.ndarray:
        """The mean (X, Y, Z) of the unweighted volumes."""
        return self.mean_of(self.gradients.is_b0)

    @property
    def mean_weighted(self) -> np.ndarray:
        """The mean (X, Y, Z) of the weighted volumes of all shells."""
        return self.mean_of(~self.gradients.is_b0)

    def mean_of(self, volumes: np.ndarray) -> np.ndarray:
        """The mean (X, Y, Z) of the volumes where a mask (N,) is true, without copying any."""
        return np.einsum("xyzn,n->xyz", self.data, volumes.astype(np.float32)) / int(volumes.sum())

    def with_data(self, data: np.ndarray) -> "Scan":
        """A copy of the scan with its volumes replaced by ``data`` (X, Y, Z, N)."""
        return replace(self, data=data)

    def select(self, volumes: np.ndarray | slice | list[int]) -> "Scan":
        """A scan of only the volumes at these indices, or where a mask (N,) is true."""
        return replace(self, data=self.data[..., volumes], gradients=self.gradients[volumes])
