"""The ways to follow fibres.

Each is called as ``method(field)`` with a `field.FibreField`, and returns a `tracker.Tracker`.
"""

from ..methods import Method

_DIPY = "Garyfallidis et al. 2014, Dipy, a library for the analysis of diffusion MRI data"

TRACKERS: dict[str, Method] = {
    "probabilistic": Method(
        "tracts.tracker:probabilistic",
        "Streamlines were seeded in white matter and followed with DIPY's probabilistic tracker, "
        "which draws each step from the sharpened FOD, until they reached grey matter or fluid.",
        (_DIPY,),
    ),
    "deterministic": Method(
        "tracts.tracker:deterministic",
        "Streamlines were seeded in white matter and followed with DIPY's deterministic tracker, "
        "which takes each step along the FOD's maximum, until they reached grey matter or fluid.",
        (_DIPY,),
    ),
}

#: The file formats of tractograms, by extension.
FORMATS = ("trx", "tck", "trk")
