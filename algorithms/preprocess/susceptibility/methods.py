"""The ways to estimate susceptibility distortion. A scan's dataset decides among them."""

from ...methods import Method

TITLE = "Susceptibility correction"

#: In the order in which ``auto`` prefers them. It never takes the last.
SUSCEPTIBILITY = {
    "reverse": Method(
        "preprocess.susceptibility.reverse:fit_pair",
        "Susceptibility distortion was estimated from b0 images of opposite phase encodings, "
        "together with the head's move between them (Andersson 2003), and was undone with its "
        "Jacobian in the same interpolation as the motion.",
        (
            "Andersson JLR et al. (2003). How to correct susceptibility distortions in spin-echo "
            "echo-planar images: application to diffusion tensor imaging. NeuroImage 20:870-888.",
        ),
    ),
    "fieldmap": Method(
        "preprocess.susceptibility.field_map:fit_field_map",
        "Susceptibility distortion was estimated from a gradient-echo field map (Jezzard 1995), "
        "and was undone with its Jacobian in the same interpolation as the motion.",
        (
            "Jezzard P, Balaban RS (1995). Correction for geometric distortion in echo planar "
            "images from B0 field variations. Magn Reson Med 34:65-73.",
        ),
    ),
    "anatomical": Method(
        "preprocess.susceptibility.anatomical:fit_to_anatomy",
        "Susceptibility distortion was estimated by moving the scan along its phase encoding onto "
        "its own contrast as predicted from an anatomical image, and was undone with its Jacobian "
        "in the same interpolation as the motion.",
    ),
}
