"""Multi-tissue CSD (Jeurissen 2014) and its single-shell variant (Dhollander 2016)."""

from functools import partial

import numpy as np
from qpsolvers import solve_qp
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import nnls

from ..dwi import harmonics
from ..dwi.gradients import Gradients
from ..dwi.grids import unmask
from ..dwi.scan import Scan
from ..dwi.spheres import hemisphere
from ..errors import ProcessingError, warn
from .csd import CONSTRAINT_AXES, NORM_WEIGHT, harmonic_order
from .options import FodOptions
from .peaks import harmonic_peaks
from .response import Response, fibre_response
from .result import Fod
from .tissues import isotropic_responses
from .voxels import attenuations, in_blocks

#: SS3T's rounds, and the weight of all its b0 volumes against all the weighted ones. Chosen by
#: hand.
ROUNDS, B0_WEIGHT = 3, 0.1
#: Voxels in one thread's task. Chosen by hand.
_BLOCK_SIZE = 256
_NAMES = {"gm": "grey matter", "csf": "CSF"}


class TissueProgram:
    """Multi-tissue CSD as a quadratic program: min ‖Ax − s‖² for one voxel's S/S0, s (N,).

    x is the FOD's MRtrix3 harmonics up to ``order``, then a fraction for each isotropic response,
    and A predicts their signal. No FOD amplitude or fraction may be negative. ``weights`` (N,)
    scale each volume's residual.
    """

    def __init__(
        self,
        gradients: Gradients,
        fibre: Response,
        isotropic: list[Response],
        order: int,
        weights: np.ndarray | float = 1.0,
    ) -> None:
        fibres = fibre.convolution(gradients, order)
        self.forward = np.column_stack([fibres, *(x.mean(gradients.bvals) for x in isotropic)])
        weighted = self.forward.T * weights
        # Harmonics that outnumber the directions need CSD's penalty on their norm.
        determined = gradients.direction_count >= fibres.shape[1]
        anisotropic = np.r_[harmonics.degrees(order) > 0, np.zeros(len(isotropic), bool)]
        ridge = np.where(anisotropic & (not determined), NORM_WEIGHT, 1e-8)
        ridge *= np.sum(fibres[~gradients.is_b0, 0] ** 2)
        self._root = np.linalg.cholesky(weighted @ weighted.T + np.diag(ridge))
        # In whitened variables the Hessian is the identity, and no voxel factorises it again.
        self._unwhiten = solve_triangular(self._root, np.eye(len(ridge)), lower=True)
        self._linear = -(self._unwhiten @ (weighted * weights)).T
        sampling = harmonics.basis(hemisphere(CONSTRAINT_AXES), order)
        self._bounds = -block_diag(sampling, np.eye(len(isotropic))) @ self._unwhiten.T

    def solve(self, signal: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """The FOD harmonics, then tissue fractions (V, C + tissues), that fit S/S0 (V, N).

        The harmonics are in MRtrix3's basis and world RAS+. A ``guess`` near the solution, in the
        same shape, saves most steps.
        """
        identity = np.eye(len(self._root))
        zeros = np.zeros(len(self._bounds))
        whitened = np.empty((len(signal), len(identity))) if guess is None else guess @ self._root
        for voxel, linear in enumerate(signal @ self._linear):
            start = None if guess is None else whitened[voxel]
            solution = solve_qp(
                identity, linear, self._bounds, zeros, solver="daqp", initvals=start
            )
            if solution is None:
                raise ProcessingError("Multi-tissue CSD failed in a voxel. Try the model rumba.")
            whitened[voxel] = solution
        return whitened @ self._unwhiten


def fit_msmt(scan: Scan, mask: np.ndarray, options: FodOptions) -> Fod:
    """FODs and tissue fractions in a mask (X, Y, Z), by multi-tissue CSD (Jeurissen 2014).

    It fits white matter, grey matter and CSF, but no more tissues than there are b-values, b0
    included.
    """
    return _fit(scan, mask, options, alternate=False)


def fit_ss3t(scan: Scan, mask: np.ndarray, options: FodOptions) -> Fod:
    """FODs, grey matter and CSF in a mask (X, Y, Z), by single-shell three-tissue CSD."""
    return _fit(scan, mask, options, alternate=True)


def _fit(scan: Scan, mask: np.ndarray, options: FodOptions, alternate: bool) -> Fod:
    gradients = scan.gradients
    fibre = fibre_response(scan, mask, options)
    isotropic = isotropic_responses(scan, mask, fibre)
    if missing := [name for tissue, name in _NAMES.items() if tissue not in isotropic]:
        warn(
            f"Multi-tissue CSD left out {' and '.join(missing)}, for which no response was found."
        )
    if len(isotropic) > len(gradients.shells) and not alternate:
        del isotropic["gm"]
        warn(
            "One shell can separate only two tissues, so multi-tissue CSD fitted white matter and "
            "CSF. The model ss3t estimates grey matter too.",
            "pass",
        )
    signal, mask = attenuations(scan, mask)
    order = harmonic_order(gradients)
    if alternate and len(isotropic) == 2:
        solution = _alternate(signal, gradients, fibre, isotropic["gm"], isotropic["csf"], order)
    else:
        program = TissueProgram(gradients, fibre, list(isotropic.values()), order)
        solution = in_blocks(program.solve, signal, _BLOCK_SIZE)

    wm, fractions = np.hsplit(solution.astype(np.float32), [harmonics.coefficient_count(order)])
    responses = {name: x.to_sidecar() for name, x in {"wm": fibre, **isotropic}.items()}
    return Fod(
        unmask(wm, mask),
        unmask(harmonic_peaks(wm), mask),
        {"HarmonicOrder": order, "Responses": responses},
        **{name: unmask(x.clip(0), mask) for name, x in zip(isotropic, fractions.T, strict=True)},
    )


def _alternate(
    signal: np.ndarray,
    gradients: Gradients,
    fibre: Response,
    gm: Response,
    csf: Response,
    order: int,
) -> np.ndarray:
    """SS3T's FOD harmonics, then grey-matter and CSF fractions (V, C + 2), for signals (V, N).

    Two b-values fix only two tissues, so each step holds the third. Starting with no fibres, it
    fits grey matter and CSF, then fibres and grey matter, and repeats.
    """
    is_b0 = gradients.is_b0
    weights = np.where(is_b0, np.sqrt(B0_WEIGHT * (~is_b0).sum() / is_b0.sum()), 1)
    program = TissueProgram(gradients, fibre, [gm], order, weights)
    isotropic = np.column_stack([gm.mean(gradients.bvals), csf.mean(gradients.bvals)])
    fit_isotropic = partial(nnls, weights[:, None] * isotropic)

    def fit(block: np.ndarray) -> np.ndarray:
        solution = np.zeros((len(block), program.forward.shape[1] + 1))
        for index in range(ROUNDS):
            rest = block - solution[:, :-2] @ program.forward[:, :-1].T
            solution[:, -1] = [fit_isotropic(row)[0][1] for row in weights * rest]
            tissue = block - solution[:, -1:] * isotropic[:, 1]
            solution[:, :-1] = program.solve(tissue, solution[:, :-1] if index else None)
        return solution

    return in_blocks(fit, signal, _BLOCK_SIZE)
