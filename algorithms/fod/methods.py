"""The FOD models. Each is called as ``method(scan, mask, options)`` and returns a `Fod`."""

import re
from collections.abc import Callable

from ..dwi.protocol import Protocol
from ..methods import Choice, Family, Method

#: With fewer directions than this, most crossings merge into one lobe. Chosen by hand: it is the
#: number of harmonics up to order 4, the lowest that shows a crossing.
CROSSING_DIRECTIONS = 15

_CSD = (
    "Tournier JD, Calamante F, Connelly A (2007). Robust determination of the fibre orientation "
    "distribution in diffusion MRI: non-negativity constrained super-resolved spherical "
    "deconvolution. NeuroImage 35:1459-1472."
)
_MSMT = (
    "Jeurissen B, Tournier JD, Dhollander T, Connelly A, Sijbers J. Multi-tissue constrained "
    "spherical deconvolution for improved analysis of multi-shell diffusion MRI data. "
    "NeuroImage 2014;103:411-426."
)
_SS3T = (
    "Dhollander T, Connelly A. A novel iterative approach to reap the benefits of multi-tissue "
    "CSD from just single-shell (+b=0) diffusion MRI data. Proc. ISMRM 2016;24:3010."
)
_RUMBA = (
    "Canales-Rodríguez EJ, Daducci A, Sotiropoulos SN, et al. Spherical deconvolution of "
    "multichannel diffusion MRI data with non-Gaussian noise models and spatial regularization. "
    "PLoS ONE 2015;10:e0138910."
)
_DRL = (
    "Dell'Acqua F, Scifo P, Rizzo G, et al. A modified damped Richardson-Lucy algorithm to reduce "
    "isotropic background effects in spherical deconvolution. NeuroImage 2010;49:1446-1458."
)
_SHD = (
    "Elaldi A, Gerig G, Dey N. Equivariant spatio-hemispherical networks for diffusion MRI "
    "deconvolution. NeurIPS 2024."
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
        f"{protocol.gradients.weighting}"
    )


def _not_one_shell(protocol: Protocol) -> str | None:
    if (shells := len(protocol.gradients.shells)) > 1:
        return f"it is for a single shell, and the scan has {shells}; msmt uses them all"
    return _too_few_directions(protocol)


def _model(
    function: str,
    name: str,
    *references: str,
    obstacle: Callable[[Protocol], str | None] = _too_few_directions,
) -> Method:
    citations = ", ".join(
        f"{each.split()[0]} {re.findall(r'20[0-9]{2}', each)[0]}" for each in references
    )
    description = f"Fibre orientation distributions were estimated by {name} ({citations})."
    return Method(f"fod.{function}", description, references, obstacle)


def _auto(protocol: Protocol) -> Choice:
    if obstacle := _too_few_directions(protocol):
        return Choice("none", obstacle)
    if len(protocol.gradients.shells) > 1:
        return Choice(
            "rumba",
            "with several shells it finds fibres better than csd and msmt; rumba-tv has about a "
            "third less angular error in simulation, but takes about twice as long",
        )
    return Choice(
        "csd",
        "it takes seconds; rumba-tv has about half the angular error in simulation, but "
        "takes several times as long and is no better for tracts",
    )


FOD = Family(
    "FOD estimation",
    {
        "csd": _model("csd:fit_csd", "constrained spherical deconvolution", _CSD),
        "msmt": _model(
            "multi_tissue:fit_msmt", "multi-tissue constrained spherical deconvolution", _MSMT
        ),
        "ss3t": _model(
            "multi_tissue:fit_ss3t",
            "single-shell three-tissue constrained spherical deconvolution",
            _SS3T,
            obstacle=_not_one_shell,
        ),
        "rumba": _model("rumba:fit_rumba", "RUMBA-SD", _RUMBA),
        "rumba-tv": _model("rumba:fit_rumba_tv", "RUMBA-SD with total variation", _RUMBA),
        "drl": _model("rumba:fit_drl", "damped Richardson-Lucy deconvolution", _DRL),
        "drl-tv": _model(
            "rumba:fit_drl_tv",
            "damped Richardson-Lucy deconvolution with total variation",
            _DRL,
            _RUMBA,
        ),
        "shd": _model("shd.inference:fit_shd", "SHD, a spatio-hemispherical network", _SHD),
        "shd-tv": _model(
            "shd.inference:fit_shd_tv",
            "SHD-TV, a spatio-hemispherical network with total variation",
            _SHD,
        ),
    },
    _auto,
)
