"""The phase encoding of a series, along which susceptibility distorts it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class PhaseEncoding:
    """Along a voxel ``axis`` (0, 1 or 2) of the image as it is stored.

    ``sign`` is 1 toward higher indices, −1 toward lower ones, and None if only the axis is known.
    ``readout_time`` is BIDS's ``TotalReadoutTime`` in seconds, if that is known.
    """

    axis: int
    sign: int | None = None
    readout_time: float | None = None

    @classmethod
    def of(cls, sidecar: Mapping[str, Any]) -> "PhaseEncoding | None":
        """From a BIDS sidecar, or None if it names no valid axis."""
        time = sidecar.get("TotalReadoutTime")
        time = float(time) if isinstance(time, int | float) and time > 0 else None
        direction, axis = sidecar.get("PhaseEncodingDirection"), sidecar.get("PhaseEncodingAxis")
        if direction in ("i", "j", "k", "i-", "j-", "k-"):
            return cls("ijk".index(direction[0]), -1 if "-" in direction else 1, time)
        # dcm2niix writes this key where the scanner does not tell the polarity.
        return cls("ijk".index(axis), None, time) if axis in ("i", "j", "k") else None
