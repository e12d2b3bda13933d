"""The table of super-resolution methods: ``method(scan, mask, target grid, options) -> Scan``."""

from dataclasses import dataclass
from pathlib import Path

from ..dwi.protocol import Protocol
from ..methods import Choice, Family, Method

#: Voxels at most this much larger than the output's gain nothing from a finer grid.
NEAR_RESOLUTION = 1.15


@dataclass(frozen=True)
class SuperresOptions:
    device: str = "auto"
    #: A file from ``train diffsr``, in place of the shipped one.
    weights: Path | None = None


def _auto(protocol: Protocol) -> Choice:
    return Choice("cubic", "cubic interpolation loses less anisotropy than trilinear")


SUPERRES = Family(
    "Super-resolution",
    {
        "cubic": Method(
            "superres.interpolation:cubic",
            "The series was interpolated to a finer grid with cubic splines.",
        ),
        "trilinear": Method(
            "superres.interpolation:trilinear",
            "The series was interpolated trilinearly to a finer grid.",
        ),
    },
    _auto,
)


def choose_superres(requested: str, protocol: Protocol, resolution: float) -> Choice:
    """As `Family.choose`, but a scan that is fine enough already is left on its grid."""
    largest = protocol.grid.voxel_size.max()
    if requested != "none" and largest <= NEAR_RESOLUTION * resolution:
        return Choice("none", f"voxels of {largest:.3g} mm are near or below {resolution:g} mm")
    return SUPERRES.choose(requested, protocol)
