"""The microstructure models, and what each needs of a protocol.

Each is called as ``method(scan, mask)``, and returns its maps (X, Y, Z) by parameter.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..dwi.gradients import Gradients
from ..dwi.protocol import Protocol
from ..methods import Method

#: Above this b-value (s/mm²) the kurtosis expansion no longer holds.
KURTOSIS_LIMIT = 3050.0
#: The free-water model has no kurtosis, and reads it as water. So it takes the volumes up to the
#: first of these b-values that gives it two shells.
_FREE_WATER_LIMITS = (1250.0, 1550.0, 2050.0)
#: Above this b-value, free water has under a tenth of its signal left.
_WATER_SHOWS = 770.0
#: Shells count as two if one's b-value is this many times the other's. By judgement.
_APART = 1.4


@dataclass(frozen=True)
class _Needs:
    """A microstructure model's demand for two shells and a least number of ``directions``.

    Only b-values up to ``limit`` count, and one shell must reach ``highest``, both in s/mm².
    Called with a protocol, it says what is lacking, or gives None.
    """

    limit: float
    highest: float
    directions: int

    def met_by(self, gradients: Gradients) -> bool:
        table = gradients[gradients.bvals <= self.limit]
        shells = [b for b, volumes in table.shells.items() if len(volumes) >= 3]
        two = len(shells) > 1 and shells[-1] >= max(self.highest, _APART * shells[0])
        enough = table.direction_count >= self.directions
        return (
            two
            and enough
            and np.sum(~table.is_b0) >= self.directions + 6
            and table.determines_tensor
        )

    def __call__(self, protocol: Protocol) -> str | None:
        if self.met_by(protocol.gradients):
            return None
        below = f" up to b={self.limit - 50:.0f}" if self.limit < 1e4 else ""
        return (
            f"it needs two shells{below}, one of them at b={self.highest:.0f} or more, with "
            f"{self.directions} directions and {self.directions + 6} weighted volumes in all, and "
            f"this scan has {protocol.gradients.weighting}"
        )


def _kurtosis_obstacle(protocol: Protocol) -> str | None:
    if lack := _Needs(KURTOSIS_LIMIT, 1500, 15)(protocol):
        return lack
    table = protocol.gradients[protocol.gradients.bvals <= KURTOSIS_LIMIT]
    # b-values that scatter within a shell must not pass for a second one.
    weightings = np.zeros(len(table))
    for b_value, volumes in table.shells.items():
        weightings[volumes] = b_value / 1000
    terms = [
        weightings ** (order // 2) * table.directions[:, list(axes)].prod(axis=1)
        for order in (0, 2, 4)
        for axes in combinations_with_replacement(range(3), order)
    ]
    if np.linalg.matrix_rank(terms, rtol=1e-4) == len(terms):
        return None
    return "it needs 15 well spread directions, and 6 of them in a second shell"


def _free_water_needs(limit: float) -> _Needs:
    return _Needs(limit, 700, 6)


def free_water_limit(gradients: Gradients) -> float:
    """The highest b-value in s/mm² that the free-water model is fitted to."""
    suffices = (each for each in _FREE_WATER_LIMITS if _free_water_needs(each).met_by(gradients))
    return next(suffices, _FREE_WATER_LIMITS[-1])


def free_water_doubt(protocol: Protocol) -> str | None:
    """The text of a warning if the shells cannot tell free water from kurtosis, or else None."""
    table = protocol.gradients
    shells = [b for b in table.shells if b <= free_water_limit(table)]
    if shells[0] <= _WATER_SHOWS and shells[-1] <= _FREE_WATER_LIMITS[1]:
        return None
    return (
        f"The shells at b={', '.join(map(str, shells))} cannot tell free water from the tissue's "
        "own kurtosis. The free-water share reads too high and the tissue's MD too low, so do not "
        "report them as such. Scan a shell near b=500 and one near b=1000 for this model."
    )


#: The models that fix diffusivities at those of a living brain.
LIVING_ONLY = ("freewater", "noddi")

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
        _kurtosis_obstacle,
    ),
    "freewater": Method(
        "microstructure.free_water:fit_free_water",
        "A tensor and a share of free water (Hoy 2014) were fitted to the lowest shells that "
        "determine them, by nonlinear least squares.",
        (
            "Hoy AR et al. (2014). Optimization of a free water elimination two-compartment model "
            "for diffusion tensor imaging. NeuroImage 103:323-333.",
        ),
        _free_water_needs(_FREE_WATER_LIMITS[-1]),
    ),
    "noddi": Method(
        "microstructure.noddi:fit_noddi",
        "NODDI (Zhang 2012) was fitted with a dictionary (Daducci 2015) along the tensor's "
        "principal direction, as the mean of its atoms' fits weighted by their likelihood, with "
        "an axial diffusivity of 1.7 µm²/ms.",
        (
            "Zhang H et al. (2012). NODDI: practical in vivo neurite orientation dispersion and "
            "density imaging of the human brain. NeuroImage 61:1000-1016.",
            "Daducci A et al. (2015). Accelerated Microstructure Imaging via Convex Optimization "
            "(AMICO) from diffusion MRI data. NeuroImage 105:32-44.",
        ),
        _Needs(float("inf"), 1800, 20),
    ),
}
