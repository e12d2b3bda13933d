"""The ways to align the volumes of a scan, and the rule that picks one.

Each is called as ``method(scan, mask)``, and returns a `correction.Motion`.
"""

from ...dwi.protocol import Protocol
from ...methods import Choice, Family, Method

#: In a slab thinner than this in mm, with a tensor and without, the estimate can run out of the
#: view by tens of mm. That happened at up to 35 and 50 mm, on real and simulated scans.
_THINNEST, _THINNEST_CLINICAL = 45.0, 65.0


def _method(name: str, transform: str) -> Method:
    return Method(
        f"preprocess.motion.correction:{name}",
        f"Each volume was aligned to the first b0 volume by {transform}, fitted to the mean of "
        "its shell under a smooth bias field. It was resampled once with cubic splines, and its "
        "gradient was rotated with the head.",
    )


def _auto(protocol: Protocol) -> Choice:
    thickness = min(protocol.grid.shape * protocol.grid.voxel_size)
    if thickness < (_THINNEST if protocol.gradients.determines_tensor else _THINNEST_CLINICAL):
        return Choice("none", f"a slab of {thickness:.0f} mm cannot show how the head moved")
    if protocol.derived_b0 and not protocol.gradients.determines_tensor:
        return Choice("none", "the ADC is the scanner's own, and keeps whatever motion it had")
    if max(map(len, protocol.gradients.shells.values())) == 1:
        return Choice("rigid", "a weighted volume with no peer cannot show how it is distorted")
    if protocol.ultra_low_field:
        return Choice("nonlinear", "at ultra-low field, each direction may be distorted smoothly")
    return Choice("affine", "at high field, eddy currents stretch and shear each volume")


MOTION = Family(
    "Motion correction",
    {
        "rigid": _method("rigid", "a rigid transform"),
        "affine": _method("affine", "an affine transform for motion and eddy currents"),
        "nonlinear": _method("nonlinear", "an affine transform and a smooth polynomial warp"),
    },
    _auto,
)
