"""The phase encoding of a series, along which susceptibility distorts it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .grids import Grid

#: The world direction that a ``dir-`` label names: AP is from anterior to posterior.
_LABELLED = {
    "LR": (1, 0, 0),
    "RL": (-1, 0, 0),
    "PA": (0, 1, 0),
    "AP": (0, -1, 0),
    "IS": (0, 0, 1),
    "SI": (0, 0, -1),
    "FH": (0, 0, 1),
    "HF": (0, 0, -1),
}
#: In seconds. A longer readout was written in another unit.
_LONGEST_READOUT = 1.0


@dataclass(frozen=True)
class PhaseEncoding:
    """A series' phase encoding, along a voxel ``axis`` (0, 1 or 2) of the stored image.

    ``sign`` is 1 toward higher indices, −1 toward lower ones, and None if only the axis is known.
    ``readout_time`` is BIDS's ``TotalReadoutTime`` in seconds, if that is known.
    """

    axis: int
    sign: int | None = None
    readout_time: float | None = None

    @classmethod
    def of(cls, sidecar: Mapping[str, Any]) -> "PhaseEncoding | None":
        """The phase encoding that a BIDS sidecar gives, or None if it names no valid axis."""
        time = seconds(sidecar.get("TotalReadoutTime"))
        direction, axis = sidecar.get("PhaseEncodingDirection"), sidecar.get("PhaseEncodingAxis")
        if direction in ("i", "j", "k", "i-", "j-", "k-"):
            return cls("ijk".index(direction[0]), -1 if "-" in direction else 1, time)
        # dcm2niix writes this key where the scanner does not tell the polarity.
        return cls("ijk".index(axis), None, time) if axis in ("i", "j", "k") else None

    @property
    def voxels_per_hertz(self) -> float | None:
        """The shift in voxels toward higher indices for a field of 1 Hz, or None if unknown."""
        return self.sign * self.readout_time if self.sign and self.readout_time else None

    def world_axis(self, grid: Grid) -> np.ndarray:
        """The phase-encoding axis as a unit vector (3,) in world RAS+, toward higher indices."""
        return grid.affine[:3, self.axis] / grid.voxel_size[self.axis]

    def completed(self, sidecar: Mapping[str, Any], label: str, grid: Grid) -> "PhaseEncoding":
        """This phase encoding with any missing polarity and readout time filled in, if possible.

        The polarity comes from the BIDS ``dir-`` ``label``, such as AP, on the image's ``grid``.
        The time comes from the sidecar's echo spacing, or else its estimated readout time.
        """
        cosine = self.world_axis(grid) @ _LABELLED.get(label.upper(), (0, 0, 0))
        spacing = seconds(sidecar.get("EffectiveEchoSpacing"))
        time = self.readout_time or (spacing and spacing * (grid.shape[self.axis] - 1))
        return replace(
            self,
            sign=self.sign or (int(np.sign(cosine)) if abs(cosine) > np.sqrt(0.5) else None),
            # dcm2niix estimates it for Philips, whose files do not give it.
            readout_time=time or seconds(sidecar.get("EstimatedTotalReadoutTime")),
        )

    def label(self, grid: Grid) -> str:
        """The encoding's BIDS ``dir-`` label, such as AP. It is empty without a polarity."""
        if not self.sign:
            return ""
        direction = self.sign * self.world_axis(grid)
        return max(_LABELLED, key=lambda label: direction @ _LABELLED[label])


def seconds(value: Any) -> float | None:
    """A sidecar's echo spacing or readout time in seconds, or None unless between 0 and 1."""
    return (
        float(value) if isinstance(value, int | float) and 0 < value < _LONGEST_READOUT else None
    )
