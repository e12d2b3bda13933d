"""Constrained spherical deconvolution (Tournier 2007), on many voxels at once."""

import numpy as np

from ..dwi import harmonics
from ..dwi.gradients import Gradients
from ..dwi.grids import unmask
from ..dwi.scan import Scan
from ..dwi.spheres import hemisphere
from .options import FodOptions
from .peaks import harmonic_peaks
from .response import Response, fibre_response
from .result import Fod
from .voxels import attenuations, in_blocks

CONSTRAINT_AXES = 300
#: The weights of negative amplitudes and of the FOD's norm, which are MRtrix3's defaults.
NEGATIVITY_WEIGHT, NORM_WEIGHT = 50.0, 2e-4
_MAX_ITERATIONS = 50


def harmonic_order(gradients: Gradients) -> int:
    """The order that suits the number of directions."""
    return 8 if gradients.direction_count >= 15 else 6


def fit_csd(scan: Scan, mask: np.ndarray, options: FodOptions) -> Fod:
    """Single-tissue FODs from all weighted volumes."""
    response = fibre_response(scan, mask, options)
    signal, mask = attenuations(scan, mask)
    order, weighted = harmonic_order(scan.gradients), ~scan.gradients.is_b0
    wm = deconvolve(signal[:, weighted], scan.gradients[weighted], response, order)
    parameters = {"HarmonicOrder": order, "Responses": {"wm": response.described()}}
    return Fod(unmask(wm, mask), unmask(harmonic_peaks(wm), mask), parameters)


def deconvolve(
    signal: np.ndarray, gradients: Gradients, response: Response, order: int
) -> np.ndarray:
    """Harmonics f (V, C) that minimise ‖Af − s‖² + λ²‖min(Bf, 0)‖² + μ‖f‖² for signals (V, N).

    A convolves with the response, and B samples the FOD. Each of Newton's steps penalises the
    axes that were negative after the last, until they stay the same.
    """
    forward = response.convolution(gradients, order)
    size = forward.shape[1]
    sampling = harmonics.basis(hemisphere(CONSTRAINT_AXES), order)
    sampling *= NEGATIVITY_WEIGHT * forward[:, 0].mean() / CONSTRAINT_AXES
    normal = forward.T @ forward
    normal += NORM_WEIGHT * normal[0, 0] * np.eye(size)
    penalties = (sampling[:, :, None] * sampling[:, None, :]).reshape(len(sampling), -1)
    start = np.linalg.solve(normal + 0.1 * sampling.T @ sampling, sampling.T)

    def fit(block: np.ndarray) -> np.ndarray:
        target = block @ forward
        fod, negative = np.empty(target.shape, np.float32), target @ start < 0
        active = np.arange(len(block))
        for _ in range(_MAX_ITERATIONS):
            matrices = (negative.astype(float) @ penalties).reshape(-1, size, size)
            matrices += normal
            fod[active] = np.linalg.solve(matrices, target[active, :, None])[..., 0]
            before, negative = negative, fod[active] @ sampling.T < 0
            changed = (before != negative).any(axis=1)
            active, negative = active[changed], negative[changed]
            if not len(active):
                break
        return fod

    return in_blocks(fit, signal, 256)
