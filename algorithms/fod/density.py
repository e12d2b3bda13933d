"""From shares of each voxel's b0 signal to apparent fibre density, as MRtrix3 gives it.

A tissue's share times the voxel's b0 is its signal. Each tissue has a brightness of its own, and a
smooth bias field multiplies all. Both are fitted so that the tissues sum to 1 (Raffelt 2017):

    Σₜ signalₜ / brightnessₜ ≈ bias field.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from ..dwi.grids import unmask
from ..dwi.scan import Scan
from .result import Fod
from .voxels import unit_signal

#: The total degree of the log bias field, which is that of ``mtnormalise``.
_DEGREE = 3
#: The most voxels that are fitted, and the log misfit beyond which one counts less. Chosen by
#: hand.
_SAMPLES, _OUTLIER = 20_000, 0.1
#: A weak prior on each log brightness, for a tissue that the mask hardly holds.
_PRIOR = 0.3


def as_density(fod: Fod, scan: Scan) -> Fod:
    """The FODs, peaks and tissues rescaled from shares of the b0 to apparent density.

    A bias field and each tissue's brightness are fitted so that the tissues sum to about 1 in each
    voxel (Raffelt 2017).
    """
    shares = {"wm": fod.wm_fraction, "gm": fod.gm, "csf": fod.csf}
    images = {name: image for name, image in shares.items() if image is not None}
    mask = np.sum(list(images.values()), axis=0) > 0
    s0 = unit_signal(scan, mask)
    signals = (
        np.column_stack([image[mask] for image in images.values()]).clip(0)
        * (s0 / np.median(s0))[:, None]
    )
    terms = _polynomials(np.argwhere(mask))
    some = slice(None, None, len(s0) // _SAMPLES + 1)
    count = len(images) - 1

    def parts(parameters: np.ndarray, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(np.r_[0, parameters[:count]]), terms[rows] @ parameters[count:]

    def misfit(parameters: np.ndarray) -> np.ndarray:
        factors, log_field = parts(parameters, some)
        return np.r_[
            np.log((signals[some] @ factors).clip(1e-6)) - log_field, _PRIOR * parameters[:count]
        ]

    fit = least_squares(misfit, np.zeros(count + terms.shape[1]), loss="soft_l1", f_scale=_OUTLIER)
    factors, log_field = parts(fit.x, slice(None))
    scale = unmask((s0 / np.median(s0) / np.exp(log_field)).astype(np.float32), mask)
    isotropic = {
        name: images[name] * scale * np.float32(factor)
        for name, factor in zip(images, factors, strict=True)
        if name != "wm"
    }
    return replace(
        fod,
        wm=fod.wm * scale[..., None],
        peaks=fod.peaks * scale[..., None],
        parameters=fod.parameters | {"Scale": "density"},
        gm=isotropic.get("gm"),
        csf=isotropic.get("csf"),
    )


def _polynomials(voxels: np.ndarray) -> np.ndarray:
    """The monomials (V, K), up to cubic, of voxel indices (V, 3) standardised on each axis."""
    centred = (voxels - voxels.mean(axis=0)) / voxels.std(axis=0).clip(1)
    powers = [each for each in np.ndindex(*[_DEGREE + 1] * 3) if sum(each) <= _DEGREE]
    return np.column_stack([np.prod(centred**each, axis=1) for each in map(np.array, powers)])
