"""How a scan was acquired, as its processing record keeps it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..algorithms.dwi.protocol import Protocol


@dataclass(frozen=True)
class Acquisition:
    """The facts of a scan's acquisition that decide whether its values compare with another's.

    ``field_strength`` is ``ulf`` or ``high``. ``voxel_size`` is the acquired one in mm, from the
    shortest side to the longest, and ``b_values`` are the shells' in s/mm². A ``self_calibrated``
    scan was ``calibrated`` from the people scanned in its magnet, and not on a phantom.
    """

    field_strength: str
    calibrated: bool
    voxel_size: tuple[float, ...]
    b_values: tuple[int, ...]
    directions: int
    self_calibrated: bool = False

    def __post_init__(self) -> None:
        # A record holds these as lists.
        object.__setattr__(self, "voxel_size", tuple(sorted(self.voxel_size)))
        object.__setattr__(self, "b_values", tuple(self.b_values))

    @classmethod
    def of(cls, protocol: Protocol, calibrated_on: str | None) -> "Acquisition":
        """Build the acquisition of a planned scan from its protocol.

        ``calibrated_on`` is ``phantom``, ``cohort`` or None.
        """
        return cls(
            "ulf" if protocol.ultra_low_field else "high",
            bool(calibrated_on),
            tuple(protocol.acquired_grid.voxel_size.round(2).tolist()),
            tuple(protocol.gradients.shells),
            protocol.gradients.direction_count,
            calibrated_on == "cohort",
        )

    @classmethod
    def of_old_record(
        cls, text: str, choices: Sequence[Mapping[str, Any]]
    ) -> "Acquisition | None":
        """Parse the acquisition from the protocol text and choices of a record before version 3.

        Returns None if the text does not give it.
        """
        methods = {choice["step"]: choice["method"] for choice in choices}
        found = re.search(r"([\d.×]+) mm, \d+ b0, (\d+) directions at b=(\d+(?:, \d+)*)", text)
        if not found:
            return None
        return cls(
            methods.get("Field strength", "high"),
            "phantom" in methods.get("Calibration", ""),
            tuple(map(float, found[1].split("×"))),
            tuple(map(int, found[3].split(", "))),
            int(found[2]),
        )

    @property
    def scale(self) -> str:
        """The field strength and calibration in words, such as ``ultra-low field, calibrated``.

        Scans that differ in this are no repeats of each other.
        """
        field = "ultra-low field" if self.field_strength == "ulf" else "high field"
        return field + f", {'self-' * self.self_calibrated}calibrated" * self.calibrated

    def is_like(self, other: "Acquisition") -> bool:
        """Whether two acquisitions are close enough to count as one protocol.

        They must share their field strength and calibration, and agree to 10% in voxel size, 5% in
        b-values and 15% in the number of directions.
        """

        def near(ours: Sequence[float], theirs: Sequence[float], share: float) -> bool:
            pairs = zip(ours, theirs, strict=False)
            return len(ours) == len(theirs) and all(abs(a - b) <= share * b for a, b in pairs)

        return (
            self.scale == other.scale
            and near(self.voxel_size, other.voxel_size, 0.1)
            and near(self.b_values, other.b_values, 0.05)
            and near([self.directions], [other.directions], 0.15)
        )

    def __str__(self) -> str:
        size = "×".join(f"{side:.2g}" for side in self.voxel_size)
        counts = {0: "a trace image", 1: "one direction"}
        weighting = counts.get(self.directions, f"{self.directions} directions")
        return f"{self.scale}, {size} mm, {weighting} at b={'+'.join(map(str, self.b_values))}"
