"""The FOD models. Each is called as ``method(scan, mask, options)`` and returns a `Fod`."""

from ..dwi.protocol import Protocol
from ..methods import Choice, Family, Method

#: With fewer directions than this, most crossings merge into one lobe.
CROSSING_DIRECTIONS = 15

_CSD = (
    "Tournier JD, Calamante F, Connelly A. Robust determination of the fibre orientation "
    "distribution in diffusion MRI: non-negativity constrained super-resolved spherical "
    "deconvolution. NeuroImage 2007;35:1459-1472."
)


def crossing_caveat(protocol: Protocol) -> str | None:
    """A sentence for the report, if the protocol has too few directions to show crossings."""
    count = protocol.gradients.direction_count
    if count >= CROSSING_DIRECTIONS:
        return None
    return (
        f"{count} directions cannot resolve most fibre crossings: read each FOD as the voxel's "
        "main direction and its spread."
    )


def _too_few_directions(protocol: Protocol) -> str | None:
    if protocol.gradients.determines_tensor:
        return None
    return (
        "fibre directions need at least 6 well spread gradient directions, and the scan has "
        f"{protocol.gradients.direction_count}"
    )


def _auto(protocol: Protocol) -> Choice:
    if obstacle := _too_few_directions(protocol):
        return Choice("none", obstacle)
    return Choice("csd", "it is quick and suits any number of directions")


FOD = Family(
    "FOD estimation",
    {
        "csd": Method(
            "fod.csd:fit_csd",
            "Fibre orientation distributions were estimated by constrained spherical "
            "deconvolution.",
            (_CSD,),
            _too_few_directions,
        ),
    },
    _auto,
)
