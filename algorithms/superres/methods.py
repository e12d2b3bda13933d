"""The table of super-resolution methods: ``method(scan, mask, target grid, options) -> Scan``."""

from dataclasses import dataclass
from pathlib import Path

from ..dwi.protocol import Protocol
from ..methods import OLCHANYI, Choice, Family, Method
from .diffsr_domain import obstacle, out_of_domain

#: Voxels at most this much larger than the output's gain nothing from a finer grid. Chosen by
#: hand.
NEAR_RESOLUTION = 1.15


@dataclass(frozen=True)
class SuperresOptions:
    """What a user may set for DiffSR or PCCNN. ``device`` is ``auto``, ``cpu`` or ``cuda``."""

    device: str = "auto"
    #: A file from ``train``, in place of the shipped one.
    weights: Path | None = None


def best_method(protocol: Protocol, resolution: float = 2.0) -> Choice:
    """Choose DiffSR for the scans that it was trained for, and cubic interpolation for others.

    ``resolution`` is the output's voxel size in mm.
    """
    if cause := obstacle(protocol):
        return Choice("cubic", f"DiffSR cannot be used: {cause}")
    if found := out_of_domain(protocol.acquired_grid, resolution, protocol.gradients):
        return Choice("cubic", f"DiffSR was not trained for this scan: {found[0]}")
    return Choice("diffsr", "it is closer to the truth than interpolation in V1 and FA")


SUPERRES = Family(
    "Super-resolution",
    {
        "diffsr": Method(
            "superres.diffsr.inference:super_resolve",
            "The series was super-resolved with a compact DiffSR network (Olchanyi 2026).",
            (OLCHANYI,),
            obstacle,
        ),
        "cubic": Method(
            "superres.interpolation:cubic",
            "The series was interpolated to a finer grid with cubic splines.",
        ),
        "trilinear": Method(
            "superres.interpolation:trilinear",
            "The series was interpolated trilinearly to a finer grid.",
        ),
    },
    best_method,
)


def _lacks_shell(protocol: Protocol) -> str | None:
    if protocol.gradients.tensor_shells:
        return None
    return "it needs a shell of 6 well spread directions"


#: Each is called as ``method(scan, mask, table, options)``, and returns the table's volumes.
UPSAMPLING = Family(
    "Angular upsampling",
    {
        "pccnn": Method(
            "superres.pccnn.inference:upsample",
            "Further directions were predicted with PCCNN (Lyon 2023), for the FODs and tracts "
            "only.",
            (
                "Lyon M, Armitage P, Álvarez MA. Spatio-angular convolutions for super-resolution "
                "in diffusion MRI. NeurIPS 2023.",
            ),
            _lacks_shell,
        ),
        "sh": Method(
            "superres.angular:by_harmonics",
            "Further directions were interpolated with regularised spherical harmonics, for the "
            "FODs and tracts only.",
            obstacle=_lacks_shell,
        ),
    },
    lambda protocol: Choice("none", "directions are predicted only on request"),
)


def choose_superres(requested: str, protocol: Protocol, resolution: float) -> Choice:
    """The super-resolution method for a request. A scan that is fine enough stays on its grid.

    ``resolution`` is the output's voxel size in mm.
    """
    largest = protocol.acquired_grid.voxel_size.max()
    if requested != "none" and largest <= NEAR_RESOLUTION * resolution:
        return Choice("none", f"voxels of {largest:.3g} mm are near or below {resolution:g} mm")
    if requested == "auto":
        return best_method(protocol, resolution)
    return SUPERRES.choose(requested, protocol)
