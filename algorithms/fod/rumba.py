"""RUMBA-SD and damped Richardson-Lucy, each with or without total variation."""

from functools import partial

import numpy as np

from ..dwi.gradients import Gradients
from ..dwi.grids import unmask
from ..dwi.scan import Scan
from ..dwi.spheres import hemisphere
from ..learning.devices import choose_device
from .kernel import Kernel
from .likelihoods import DampedGaussian, NoncentralChi
from .options import FodOptions
from .response import Response, fibre_response
from .result import Fod
from .richardson_lucy import Solver
from .sphere_peaks import sphere_peaks, to_harmonics
from .tissues import NOMINAL, isotropic_responses
from .total_variation import TotalVariation
from .voxels import attenuations

#: With their antipodes, a few more than the paper's 724 directions: with grey matter and CSF, a
#: voxel then fills whole cache lines, on which matrix products are quicker.
AXES = 366
#: The order of the harmonics that are written: MRtrix3's default for FODs.
ORDER = 8
#: The share that each isotropic compartment starts with, in accelerated fits. Chosen by hand.
ISOTROPIC_START = 0.2
#: `Solver.tolerance` under total variation, as a share of the noise. Chosen by hand.
TV_TOLERANCE = 0.012
#: Without TV, the tolerance is this many times the response's degree 4 over its degree 0, and has
#: this floor. Chosen by hand.
_TOLERANCE_SLOPE, _MIN_TOLERANCE = 0.8, 0.01


def fit(scan: Scan, mask: np.ndarray, options: FodOptions, *, damped: bool, tv: bool) -> Fod:
    """FODs in a mask (X, Y, Z), with fibre, grey-matter and CSF fractions that sum to 1.

    ``damped`` takes dRL's likelihood in place of RUMBA-SD's, and ``tv`` adds total variation.
    """
    fibre = fibre_response(scan, mask, options)
    found = {} if options.response else isotropic_responses(scan, mask, fibre)
    fod = deconvolve(scan, mask, {"wm": fibre, **NOMINAL, **found}, options, damped=damped, tv=tv)
    if len(scan.gradients.shells) == 1:
        fod.parameters["Caveat"] = (
            "With one shell, this model counts most grey matter as fibres in all directions, so "
            "its grey-matter fraction is too low. The model ss3t separates the two better."
        )
    return fod


def deconvolve(
    scan: Scan,
    mask: np.ndarray,
    responses: dict[str, Response],
    options: FodOptions,
    *,
    damped: bool,
    tv: bool,
) -> Fod:
    """As `fit`, with given ``wm``, ``gm`` and ``csf`` responses."""
    device = choose_device(options.device)
    signal, mask = attenuations(scan, mask)
    signal, gradients = with_one_b0(signal, scan.gradients)
    axes = hemisphere(AXES)
    solver = Solver(
        Kernel(responses, gradients, axes, device),
        DampedGaussian() if damped else NoncentralChi(options.coils),
        first_estimate(AXES, None if options.iterations else ISOTROPIC_START),
        options.iterations,
        TV_TOLERANCE if tv else _tolerance(responses["wm"], gradients),
    )
    if tv:
        variation = TotalVariation(
            mask, scan.grid, AXES + 2, device, options.tv_weighting == "voxelwise"
        )
        fractions, steps = solver.solve_jointly(signal, variation)
        del variation
    else:
        fractions, steps = solver.solve(signal)
    fractions /= fractions.sum(axis=1, keepdims=True)

    parameters = {
        "HarmonicOrder": ORDER,
        "Responses": {name: response.to_sidecar() for name, response in responses.items()},
        "SphereDirections": 2 * AXES,
        "Iterations": round(steps),
        "Accelerated": options.iterations is None,
        **({} if damped else {"Coils": options.coils}),
        **({"TVWeighting": options.tv_weighting} if tv else {}),
    }
    fibres, gm, csf = fractions[:, :AXES], fractions[:, -2], fractions[:, -1]
    wm, peaks = to_harmonics(fibres, axes, ORDER), sphere_peaks(fibres, axes, ORDER)
    return Fod(
        unmask(wm, mask), unmask(peaks, mask), parameters, unmask(gm, mask), unmask(csf, mask)
    )


fit_rumba = partial(fit, damped=False, tv=False)
fit_rumba_tv = partial(fit, damped=False, tv=True)
fit_drl = partial(fit, damped=True, tv=False)
fit_drl_tv = partial(fit, damped=True, tv=True)


def with_one_b0(signal: np.ndarray, gradients: Gradients) -> tuple[np.ndarray, Gradients]:
    """Signals (V, N) and their table, as the mean b0 and then the weighted volumes.

    Each further b0 would shorten every step.
    """
    volumes = np.r_[gradients.is_b0.argmax(), np.flatnonzero(~gradients.is_b0)]
    merged = signal[:, volumes]
    merged[:, 0] = signal[:, gradients.is_b0].mean(axis=1)
    return merged, gradients[volumes]


def first_estimate(axes: int, isotropic: float | None = None) -> np.ndarray:
    """Fractions (axes + 2,): evenly spread fibres, and a share for each isotropic compartment.

    With None that is the paper's start: as much as one end of one axis.
    """
    share = 1 / (2 * axes + 2) if isotropic is None else isotropic
    return np.r_[np.full(axes, (1 - 2 * share) / axes), share, share]


def _tolerance(fibre: Response, gradients: Gradients) -> float:
    """Without TV, further steps end by fitting noise, so stopping is the only regulariser.

    Crossings emerge at a pace set by the response's fourth degree, and the tolerance follows it.
    """
    mean, fourth = np.linalg.norm(
        fibre.rotational_harmonics(gradients.bvals, np.array([0, 4])), axis=0
    )
    return max(_TOLERANCE_SLOPE * fourth / mean, _MIN_TOLERANCE)
