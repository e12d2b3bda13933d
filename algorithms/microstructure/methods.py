"""The microstructure models, and what each needs of a protocol.

Each is called as ``method(scan, mask)``, and returns its maps (X, Y, Z) by parameter.
"""

from collections.abc import Callable

from ..dwi.gradients import Gradients
from ..dwi.protocol import Protocol
from ..methods import Method

#: Above these b-values (s/mm²) the kurtosis expansion and the free-water model no longer hold.
KURTOSIS_LIMIT, FREE_WATER_LIMIT = 3050.0, 2050.0
#: Shells count as two if one's b-value is this many times the other's. By judgement.
_APART = 1.4


def _needs(limit: float, highest: float, directions: int) -> Callable[[Protocol], str | None]:
    """Two shells up to ``limit``, one of them at ``highest`` or more, and so many directions."""

    def obstacle(protocol: Protocol) -> str | None:
        table: Gradients = protocol.gradients[protocol.gradients.bvals <= limit]
        shells = [b for b, volumes in table.shells.items() if len(volumes) >= 3]
        two = len(shells) > 1 and shells[-1] >= max(highest, _APART * shells[0])
        enough = table.direction_count >= directions and (~table.is_b0).sum() >= directions + 6
        if two and enough and table.determines_tensor:
            return None
        below = f" up to b={limit - 50:.0f}" if limit < 1e4 else ""
        return (
            f"it needs two shells{below}, one of them at b={highest:.0f} or more, with "
            f"{directions} directions and {directions + 6} weighted volumes in all, and this "
            f"scan has {protocol.gradients.direction_count} directions at "
            f"b={', '.join(map(str, protocol.gradients.shells))}"
        )

    return obstacle


MICROSTRUCTURE = {
    "dki": Method(
        "microstructure.kurtosis:fit_kurtosis",
        "The diffusion kurtosis tensor (Jensen 2005) was fitted to the volumes up to b=3000 s/mm² "
        "by weighted least squares, with DIPY (Garyfallidis 2014).",
        (
            "Jensen JH et al. (2005). Diffusional kurtosis imaging: the quantification of "
            "non-Gaussian water diffusion by means of magnetic resonance imaging. Magn Reson Med "
            "53:1432-1440.",
            "Garyfallidis E et al. (2014). Dipy, a library for the analysis of diffusion MRI "
            "data. Front Neuroinform 8:8.",
        ),
        _needs(KURTOSIS_LIMIT, 1500, 15),
    ),
    "freewater": Method(
        "microstructure.free_water:fit_free_water",
        "A tensor and a share of free water (Hoy 2014) were fitted to the volumes up to b=2000 "
        "s/mm² by nonlinear least squares.",
        (
            "Hoy AR et al. (2014). Optimization of a free water elimination two-compartment model "
            "for diffusion tensor imaging. NeuroImage 103:323-333.",
        ),
        _needs(FREE_WATER_LIMIT, 700, 6),
    ),
    "noddi": Method(
        "microstructure.noddi:fit_noddi",
        "NODDI (Zhang 2012) was fitted as a non-negative sum of dictionary atoms along the "
        "tensor's principal direction (Daducci 2015), with an axial diffusivity of 1.7 µm²/ms.",
        (
            "Zhang H et al. (2012). NODDI: practical in vivo neurite orientation dispersion and "
            "density imaging of the human brain. NeuroImage 61:1000-1016.",
            "Daducci A et al. (2015). Accelerated Microstructure Imaging via Convex Optimization "
            "(AMICO) from diffusion MRI data. NeuroImage 105:32-44.",
        ),
        _needs(float("inf"), 1800, 20),
    ),
}
