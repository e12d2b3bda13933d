"""The ways to estimate the bias field, and the rule that picks one.

Each is called as ``method(scan, mask, template=None, atlas=None)``, and returns a positive float32
bias field, (X, Y, Z, N) or (X, Y, Z, 1). The corrected data are the scan's divided by it.
"""

from ..dwi.protocol import Protocol
from ..methods import OLCHANYI, Choice, Family, Method

_TUSTISON = (
    "Tustison NJ et al. (2010). N4ITK: improved N3 bias correction. IEEE Trans Med Imaging "
    "29:1310-1320."
)
#: It stands in for Beta-DSW where a scan cannot be registered.
FLATTENING = Method(
    "bias.n4:n4_and_flattening",
    "The bias field of the mean b0 image was estimated with N4 (Tustison 2010), and whatever was "
    "smooth in each direction's departure from its shell's mean was divided out with it.",
    (_TUSTISON,),
)


def _lacks_tensor(protocol: Protocol) -> str | None:
    if protocol.gradients.determines_tensor:
        return None
    return "its priors are on the tensor, which needs 6 well spread directions"


def _auto(protocol: Protocol) -> Choice:
    if not protocol.ultra_low_field:
        return Choice("n4", "at high field, all volumes share one bias field")
    if _lacks_tensor(protocol):
        return Choice(
            "n4", "without a tensor, only a bias field common to all volumes can be found"
        )
    return Choice("beta-dsw", "at ultra-low field, the bias field differs between directions")


BIAS = Family(
    "Bias correction",
    {
        "beta-dsw": Method(
            "bias.beta_dsw:beta_dsw",
            "A smooth bias field was estimated for each diffusion direction, by maximum a "
            "posteriori under Beta priors on FA and Watson priors on the principal direction "
            "(Beta-DSW; Olchanyi 2026), and divided out together with that of the mean b0 image. "
            "Any bias that the weighted volumes alone share cannot be told from diffusivity, and "
            "was left in place.",
            (OLCHANYI,),
            _lacks_tensor,
        ),
        "n4": Method(
            "bias.n4:n4",
            "One smooth bias field was estimated from the mean b0 image with N4 (Tustison 2010), "
            "and divided out of all volumes.",
            (_TUSTISON,),
        ),
    },
    _auto,
)
