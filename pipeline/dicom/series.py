"""A converted series, and what of its header may be kept."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

#: The only sidecar entries that are written. None of them says who was scanned, when or where.
KEPT_ENTRIES = (
    "Manufacturer",
    "ManufacturersModelName",
    "DeviceSerialNumber",
    "SoftwareVersions",
    "MagneticFieldStrength",
    "ImagingFrequency",
    "PatientPosition",
    "MRAcquisitionType",
    "ImageType",
    "EchoTime",
    "EchoTime1",
    "EchoTime2",
    "RepetitionTime",
    "FlipAngle",
    "PartialFourier",
    "ParallelReductionFactorInPlane",
    "MultibandAccelerationFactor",
    "PhaseEncodingDirection",
    "PhaseEncodingAxis",
    "EffectiveEchoSpacing",
    "TotalReadoutTime",
    "SliceTiming",
    "Units",
    "ConversionSoftware",
    "ConversionSoftwareVersion",
)


@dataclass(frozen=True, eq=False)
class Converted:
    """An image (X, Y, Z[, N]) and its affine to RAS+, with a BIDS ``suffix``.

    A ``dwi`` has ``bvals`` (N,), and ``vectors`` (N, 3) in FSL's frame. ``direction`` is its
    ``dir-`` label, if any.
    """

    data: np.ndarray
    affine: np.ndarray
    metadata: Mapping[str, Any]
    suffix: str = "dwi"
    bvals: np.ndarray = field(default_factory=lambda: np.zeros(0))
    vectors: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    direction: str = ""

    @property
    def sidecar(self) -> dict[str, Any]:
        """Its `KEPT_ENTRIES`."""
        return {
            key: self.metadata[key]
            for key in KEPT_ENTRIES
            if self.metadata.get(key) not in (None, "")
        }
