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

#: The axes on which an FOD of order 8 is held above zero: as many as MRtrix3's default set.
CONSTRAINT_AXES = 300
#: The weights of negative amplitudes and of the FOD's norm, which are MRtrix3's defaults.
NEGATIVITY_WEIGHT, NORM_WEIGHT = 50.0, 2e-4
#: Splitting steps. These bring 99 voxels in 100 within 0.5% of the minimum.
ITERATIONS = 40
#: Voxels that are solved together. Chosen by hand.
_BLOCK_SIZE = 1024


def harmonic_order(gradients: Gradients) -> int:
    """The highest spherical-harmonic order that CSD should fit: 4, 6 or 8.

    It steps up at 12 and at 28 gradient directions, limits that come from
    ``benchmarks.fod_choice``. A higher order adds only spurious lobes.
    """
    return 4 if gradients.direction_count < 12 else 6 if gradients.direction_count < 28 else 8


def fit_csd(scan: Scan, mask: np.ndarray, options: FodOptions) -> Fod:
    """Single-tissue FODs and peaks in a mask (X, Y, Z), by constrained spherical deconvolution.

    All weighted volumes are fitted. The harmonics are in MRtrix3's basis and world RAS+.
    """
    response = fibre_response(scan, mask, options)
    signal, mask = attenuations(scan, mask)
    order = options.csd_order or harmonic_order(scan.gradients)
    weighted = ~scan.gradients.is_b0
    wm = deconvolve(signal[:, weighted], scan.gradients[weighted], response, order)
    parameters = {"HarmonicOrder": order, "Responses": {"wm": response.to_sidecar()}}
    return Fod(unmask(wm, mask), unmask(harmonic_peaks(wm), mask), parameters)


def deconvolve(
    signal: np.ndarray, gradients: Gradients, response: Response, order: int
) -> np.ndarray:
    """The FODs f (V, C) of V voxels' S/S0 (V, N), by constrained spherical deconvolution.

    f holds MRtrix3 harmonics up to ``order`` in world RAS+, and minimises
    ‖Af − s‖² + λ²‖min(Bf, 0)‖² + μ‖f‖² for the signal s. A convolves with the response, and B
    samples the FOD. Peaceman-Rachford splitting solves this with matrices that all voxels share,
    where the usual method factorises several for each.
    """
    forward = response.convolution(gradients, order)
    # A smoother FOD needs fewer axes to hold it above zero.
    axes = min(CONSTRAINT_AXES * harmonics.coefficient_count(order) // 45, CONSTRAINT_AXES)
    sampling = harmonics.basis(hemisphere(axes), order)
    sampling *= NEGATIVITY_WEIGHT * forward[:, 0].mean() / np.sqrt(axes * CONSTRAINT_AXES)
    normal, penalty = forward.T @ forward, sampling.T @ sampling
    normal += NORM_WEIGHT * normal[0, 0] * np.eye(len(normal))
    # Convergence is quickest at the geometric mean of the weakest and strongest curvature.
    coupling = min(np.sqrt(np.linalg.eigvalsh(normal)[0] / penalty[0, 0]), 1)
    inverse = np.linalg.inv(normal + coupling * penalty)
    from_signal, from_sphere, to_sphere = (
        np.ascontiguousarray(matrix, np.float32)
        for matrix in (forward @ inverse, coupling * sampling @ inverse, 2 * sampling.T)
    )
    reflection = float((coupling - 1) / (coupling + 1))

    def fit(block: np.ndarray) -> np.ndarray:
        fod = unconstrained = block.astype(np.float32) @ from_signal
        reflected = np.zeros((len(block), axes), np.float32)
        amplitudes = np.empty_like(reflected)
        for _ in range(ITERATIONS):
            np.matmul(fod, to_sphere, out=amplitudes)
            amplitudes -= reflected
            np.multiply(amplitudes, reflection, out=reflected)
            np.maximum(amplitudes, reflected, out=reflected)
            fod = unconstrained + reflected @ from_sphere
        return fod

    return in_blocks(fit, signal, _BLOCK_SIZE)
