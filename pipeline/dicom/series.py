"""A converted series, and what of its header may be kept."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...algorithms.dwi.gradients import B0_THRESHOLD
from ...algorithms.dwi.grids import Grid
from ...algorithms.dwi.weighting import AS_STORED
from .export import DicomSeries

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
    "EstimatedEffectiveEchoSpacing",
    "EstimatedTotalReadoutTime",
    "ShimSetting",
    "SeriesNumber",
    "SliceTiming",
    "Units",
    "ConversionSoftware",
    "ConversionSoftwareVersion",
)


@dataclass(frozen=True, eq=False)
class Converted:
    """An image (X, Y, Z[, N]) on ``grid``, converted from the DICOM series ``origins``.

    ``suffix`` and ``part`` are those of its BIDS name, once it is chosen for the dataset. A
    ``dwi`` has ``bvals`` (N,) in s/mm², and ``vectors`` (N, 3) in FSL's frame.
    """

    data: np.ndarray
    grid: Grid
    metadata: Mapping[str, Any]
    origins: tuple[DicomSeries, ...]
    suffix: str = "dwi"
    part: str = ""
    bvals: np.ndarray = field(default_factory=lambda: np.zeros(0))
    vectors: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))

    @property
    def volumes(self) -> int:
        """The number of volumes in the image, which is 1 for a 3D one."""
        return self.data.shape[3] if self.data.ndim > 3 else 1

    @property
    def number(self) -> int:
        """The SeriesNumber of the first DICOM series that the image was made of."""
        return self.origins[0].number

    @property
    def is_scan(self) -> bool:
        """Whether the image is a magnitude diffusion series with a weighted volume."""
        weighted = bool(np.any(self.bvals > B0_THRESHOLD))
        return self.suffix == "dwi" and self.part != "phase" and weighted

    @property
    def has_b0(self) -> bool:
        """Whether the image has an unweighted (b0) volume."""
        return (
            bool(np.any(self.bvals <= AS_STORED.threshold(self.bvals)))
            if len(self.bvals)
            else False
        )

    def leave_out(self, reason: str) -> None:
        """Record with each of the image's DICOM series the ``reason`` that it is not imported."""
        for series in self.origins:
            series.leave_out(reason)

    @property
    def sidecar(self) -> dict[str, Any]:
        """The image's BIDS sidecar: its non-empty metadata on the scanner and the sequence.

        Nothing is kept that says who was scanned, when or where.
        """
        return {
            key: self.metadata[key]
            for key in KEPT_ENTRIES
            if self.metadata.get(key) not in (None, "")
        }
