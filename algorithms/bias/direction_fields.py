"""The log bias field of each direction, as smooth fields times patterns over the volumes.

Patterns are of three kinds. What all directions of a shell share is exactly a change of
diffusivity, and is never touched. What a tensor can mimic is told from anatomy by the atlas. What
is left, no tensor can make, so it is fitted directly.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg, ndimage

from ..dwi.gradients import Gradients
from ..dwi.grids import unmask
from ..dwi.scan import Scan
from ..dwi.tensor import design_matrix
from ..numerics.cosines import Cosines
from ..numerics.descent import adam, as_tensor, cosine_fields, lbfgs
from ..registration.contrast import apparent_diffusivity
from .local_priors import LocalPriors
from .objective import TensorCost
from .smooth_fit import SmoothFit, fit_smooth

# These values were chosen by hand. docs/methods/bias.md says on which scans.
#: Cosines along each axis, and their margin as a share of each side.
_COSINES, _MARGIN = 9, 0.15
#: Neighbours depart from the atlas together, so this many voxels count as one observation.
_VOXELS_PER_OBSERVATION = 12.0
#: The degrees of freedom of the Student-t errors in the linear fits.
_STUDENT_DOF = 5.0
#: The width (σ, mm) over which a patient's anisotropy is compared with the atlas's.
_REGION = 15.0
#: Of brain tissue, in mm²/s.
_TYPICAL_DIFFUSIVITY = 0.8e-3
#: The variance of anatomy about the atlas per unit of FA², where typical noise has 1.
_ANATOMY_VARIANCE = 12
#: The FA that noise alone gives in a typical voxel, and at most.
_NOISE_FA, _MAX_NOISE_FA = 0.15, 0.75
#: The MAP search, which starts from the linear fit.
_ADAM_STEPS, _ADAM_STEP_SIZE, _LBFGS_STEPS = 8, 0.1, 12
#: The prior's standard deviation of each coefficient, until it is learned.
_INITIAL_SD = 0.03
#: A region has at most this multiple of the atlas's anisotropy.
_MAX_ANISOTROPY = 1.5


@dataclass(frozen=True, eq=False)
class DirectionFields:
    """The fitted log bias field of each volume, as ``log_bias`` (X, Y, Z, N). It is 0 for a b0.

    ``anisotropy`` is the scan's anisotropy as a share of the atlas's, averaged over the brain.
    """

    log_bias: np.ndarray
    anisotropy: float


def patterns(gradients: Gradients) -> tuple[np.ndarray, np.ndarray]:
    """Two orthonormal bases for how the log bias may vary over a scan's N volumes.

    The first (N, 5) spans what a tensor's anisotropy can mimic, and the second (N, M) the rest.
    Every column is zero for the b0 volumes, and sums to zero over each shell.
    """
    identity = np.eye(len(gradients))
    shared = [identity[volumes].sum(axis=0) for volumes in gradients.shells.values()]
    free = linalg.null_space(np.vstack([identity[gradients.is_b0], shared]))
    axes = free @ np.linalg.svd(free.T @ design_matrix(gradients)[:, :6])[0]
    return axes[:, :5], axes[:, 5:]


def fit_direction_fields(
    scan: Scan, mask: np.ndarray, priors: LocalPriors, classes: np.ndarray
) -> DirectionFields:
    """Fit each direction's log bias field by maximum a posteriori, under the atlas's priors.

    ``classes`` (V, 3) are the tissue probabilities of the mask's voxels.
    """
    gradients = scan.gradients
    tensor_like, non_tensor = patterns(gradients)
    cosines = Cosines.on(mask.shape, _COSINES, _MARGIN)
    log_signal = np.log((scan.data[mask] / scan.mean_b0[mask].mean()).clip(1e-3))
    diffusivity = apparent_diffusivity(scan, mask)[mask].clip(2e-4)
    relative = diffusivity / _TYPICAL_DIFFUSIVITY
    # The log of a weak signal is noisy.
    noise = np.exp(-log_signal[:, ~gradients.is_b0].mean(axis=1))
    noise /= np.median(noise)

    anisotropy = priors.mean_anisotropy(classes, gradients.directions)
    expected = -(diffusivity[:, None] * gradients.bvals * anisotropy) @ tensor_like
    variance = noise**2 + _ANATOMY_VARIANCE * (priors.mean_fa(classes) * relative) ** 2
    start, share = _linear_fit(cosines, scan, mask, log_signal @ tensor_like, expected, variance)

    solver = np.linalg.pinv(design_matrix(gradients))[:6]
    observed, effect = as_tensor(solver @ log_signal.T), as_tensor(solver @ tensor_like)
    inside = torch.from_numpy(np.flatnonzero(mask))
    origin, whitening = as_tensor(start.coefficients.T), as_tensor(start.whitening.T)

    def tensors(coefficients: torch.Tensor) -> torch.Tensor:
        return observed - effect @ cosine_fields(cosines, coefficients).index_select(1, inside)

    noise_fa = (_NOISE_FA * noise / relative).clip(max=_MAX_NOISE_FA)
    tensor_cost = TensorCost(priors.scaled(share), classes, noise_fa, tensors(origin))

    def cost(steps: torch.Tensor) -> torch.Tensor:
        coefficients = origin + steps @ whitening
        penalty = (coefficients / as_tensor(start.deviations)).square().sum() / 2
        return tensor_cost(tensors(coefficients)) / _VOXELS_PER_OBSERVATION + penalty

    steps = adam(cost, torch.zeros_like(origin), _ADAM_STEPS, _ADAM_STEP_SIZE)
    steps = lbfgs(cost, steps, _LBFGS_STEPS)
    coefficients = (origin + steps @ whitening).numpy().T @ tensor_like.T
    if non_tensor.size:
        values = log_signal @ non_tensor
        fit, _ = _linear_fit(cosines, scan, mask, values, np.zeros_like(values), noise**2)
        coefficients += fit.coefficients @ non_tensor.T
    typical = np.average(share, weights=np.sum(expected**2, axis=1) / variance + 1e-12)
    return DirectionFields(cosines.field(coefficients), float(typical))


def _linear_fit(
    cosines: Cosines,
    scan: Scan,
    mask: np.ndarray,
    values: np.ndarray,
    expected: np.ndarray,
    variance: np.ndarray,
) -> tuple[SmoothFit, np.ndarray]:
    """Robustly fit ``values`` = smooth fields + share · ``expected``. Gives the fit and the share.

    ``values`` (V, F) are F combinations of the log signal at the mask's voxels, ``expected``
    (V, F) is the atlas's prediction of them, and ``variance`` (V,) their relative error variance.
    The share (V,) is how much of the atlas's anisotropy a region has. It is fixed by the fine
    pattern of the tracts, which no bias field can mimic.
    """
    size = scan.grid.voxel_size
    count = values.shape[1]

    def regional(terms: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(unmask(terms.sum(axis=1), mask), _REGION / size)[mask]

    weights = 1 / (0.01 * variance)
    share = np.zeros(len(values))
    deviations: np.ndarray | None = np.full(np.prod(cosines.counts), _INITIAL_SD)
    for round_ in range(5):
        departures = unmask(values - share[:, None] * expected, mask)
        precision = unmask(weights / _VOXELS_PER_OBSERVATION, mask)
        # The prior is learned once, when the weights and the share have settled.
        fit = fit_smooth(cosines, size, departures, precision, None if round_ == 3 else deviations)
        deviations = fit.deviations
        detail = values - cosines.field(fit.coefficients)[mask]
        weighted = weights[:, None] * expected
        share = regional(weighted * detail) / (regional(weighted * expected) + 1e-6)
        share = share.clip(0, _MAX_ANISOTROPY)
        squares = np.sum((detail - share[:, None] * expected) ** 2, axis=1) / variance
        scale = max(np.median(squares) / (count - 0.6), 1e-6)
        weights = (_STUDENT_DOF + count) / (_STUDENT_DOF * scale + squares) / variance
    return fit, share
