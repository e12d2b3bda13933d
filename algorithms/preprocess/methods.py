"""The denoising, outlier and unringing methods. benchmarks/preprocessing.py has the evidence."""

from ..dwi.protocol import Protocol
from ..methods import Choice, Family, Method
from .prediction import predictable

#: With fewer volumes, MP-PCA helps or harms by the SNR, which a plan does not know. From
#: benchmarks/preprocessing.py.
_MPPCA_VOLUMES = 13


def _auto_denoising(protocol: Protocol) -> Choice:
    volumes = len(protocol.gradients)
    if protocol.ultra_low_field:
        return Choice("none", "at ultra-low field, MP-PCA removes anisotropy along with the noise")
    if protocol.resolution is not None:
        return Choice("none", "MP-PCA needs independent noise, which zero-filled pixels lack")
    if volumes < _MPPCA_VOLUMES:
        return Choice("none", f"{volumes} volumes are too few to tell signal from noise")
    return Choice("mppca", f"{volumes} volumes are enough to tell signal from noise")


def _auto_unringing(protocol: Protocol) -> Choice:
    if protocol.ultra_low_field:
        return Choice("none", "at ultra-low field, its blur outweighs the ringing that it removes")
    if protocol.resolution is not None:
        return Choice("none", "zero-filled images do not ring from one pixel to the next")
    if protocol.derived_b0:
        return Choice("none", "a b0 that is derived from the ADC map has no ringing of its own")
    if not protocol.gradients.determines_tensor:
        return Choice("none", "it blurs small lesions, and is known to help only a tensor")
    return Choice("subvoxel", "high-field slices ring at sharp edges")


def _auto_outliers(protocol: Protocol) -> Choice:
    if predictable(protocol.gradients).any():
        return Choice("replace", "lost signal would pass for diffusion")
    return Choice("replace", "no volume predicts another, so a lost slice is named and kept")


DENOISING = Family(
    "Denoising",
    {
        "mppca": Method(
            "preprocess.mppca:denoise",
            "Noise was removed by Marchenko-Pastur PCA on overlapping patches (Veraart 2016).",
            (
                "Veraart J et al. (2016). Denoising of diffusion MRI using random matrix theory. "
                "NeuroImage 142:394-406.",
            ),
        )
    },
    _auto_denoising,
)

OUTLIERS = Family(
    "Outliers",
    {
        "replace": Method(
            "preprocess.outliers.replacement:with_slices_replaced",
            "Each volume and slice was compared with what the others predict, to find lost signal "
            "(Andersson 2016).",
            (
                "Andersson JLR et al. (2016). Incorporating outlier detection and replacement "
                "into a non-parametric framework for movement and distortion correction of "
                "diffusion MR images. NeuroImage 141:556-572.",
            ),
        )
    },
    _auto_outliers,
)

_KELLNER = (
    "Kellner E et al. (2016). Gibbs-ringing artifact removal based on local subvoxel-shifts. "
    "Magn Reson Med 76:1574-1581."
)

UNRINGING = Family(
    "Gibbs removal",
    {
        "subvoxel": Method(
            "preprocess.gibbs:unring_slices",
            "Gibbs ringing was removed from each slice by local subvoxel shifts (Kellner 2016).",
            (_KELLNER,),
        ),
        "subvoxel-3d": Method(
            "preprocess.gibbs:unring_volumes",
            "Gibbs ringing was removed along all axes by local subvoxel shifts (Kellner 2016).",
            (_KELLNER,),
        ),
    },
    _auto_unringing,
)
