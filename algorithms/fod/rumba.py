"""RUMBA-SD and damped Richardson-Lucy, each with or without total variation."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..dwi.gradients import Gradients
from ..dwi.grids import Grid, unmask
from ..dwi.sampling import interpolation_matrix, regrid
from ..dwi.scan import Scan
from ..dwi.spheres import hemisphere
from ..learning.devices import choose_device
from .kernel import Kernel
from .likelihoods import DampedGaussian, NoncentralChi
from .options import FodOptions
from .response import Response, fibre_response
from .result import Fod
from .richardson_lucy import MAX_ITERATIONS, SNR_LIMITS, Solver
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
#: A denoised or super-resolved series shows almost no noise, though it is no more certain for
#: that. TV's weight and its tolerance take the b0 SNR to be at most this. A lower limit blurs the
#: crossing test, on which it was chosen.
_MAX_TV_SNR = 40.0
#: Under TV, a grid starts from the fit on the acquired voxels if those are this many times as
#: large. Then so much of the even start is added, to let fibres grow back. Chosen by hand.
_COARSER, _FRESH_SHARE = 2.0, 0.02
#: The most steps of those two fits. Chosen on the 64 mT test, where more do not help.
_COARSE_STEPS, _FINE_STEPS = 50, 20


def fit(scan: Scan, mask: np.ndarray, options: FodOptions, *, damped: bool, tv: bool) -> Fod:
    """FODs in a mask (X, Y, Z) by RUMBA-SD, with fibre, grey-matter and CSF shares that sum to 1.

    ``damped`` takes damped Richardson-Lucy (dRL) instead, and ``tv`` adds total variation.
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
    """RUMBA-SD or dRL FODs in a mask (X, Y, Z), from given ``wm``, ``gm`` and ``csf`` responses.

    ``damped`` takes dRL's likelihood, and ``tv`` adds total variation.
    """
    fractions, mask, steps = _fractions(scan, mask, responses, options, damped, tv)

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
    axes = hemisphere(AXES)
    wm = to_harmonics(fibres, axes, ORDER)
    peaks = sphere_peaks(fibres, axes, ORDER)
    return Fod(
        unmask(wm, mask), unmask(peaks, mask), parameters, unmask(gm, mask), unmask(csf, mask)
    )


def _fractions(
    scan: Scan,
    mask: np.ndarray,
    responses: dict[str, Response],
    options: FodOptions,
    damped: bool,
    tv: bool,
    most_steps: int = MAX_ITERATIONS,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Deconvolve a scan by RUMBA-SD, or by dRL if ``damped``, with total variation if ``tv``.

    Returns the fractions (V, `AXES` + 2) of each fibre axis, grey matter and CSF, which sum to 1;
    the mask (X, Y, Z) of the V voxels that have signal; and the number of steps taken.
    """
    device = choose_device(options.device)
    signal, mask = attenuations(scan, mask)
    signal, gradients = with_one_b0(signal, scan.gradients)
    solver = Solver(
        Kernel(responses, gradients, hemisphere(AXES), device),
        DampedGaussian() if damped else NoncentralChi(options.coils),
        first_estimate(AXES, None if options.iterations else ISOTROPIC_START),
        options.iterations,
        TV_TOLERANCE if tv else _tolerance(responses["wm"], gradients),
        most_steps=most_steps,
    )
    if not tv:
        fractions, steps = solver.solve(signal)
    else:
        if not options.iterations:
            solver = replace(solver, snr_limits=(SNR_LIMITS[0], _MAX_TV_SNR))
            if coarse := _as_acquired(scan, mask):
                found, inside, _ = _fractions(
                    *coarse, responses, options, damped, tv, _COARSE_STEPS
                )
                start = _interpolated(found, inside, coarse[0].grid, mask, scan.grid)
                solver = replace(solver, start=start, most_steps=_FINE_STEPS)
        voxelwise = options.tv_weighting == "voxelwise"
        variation = TotalVariation(mask, scan.grid, AXES + 2, device, voxelwise)
        fractions, steps = solver.solve_jointly(signal, variation)
    fractions /= fractions.sum(axis=1, keepdims=True)
    return fractions, mask, steps


def _as_acquired(scan: Scan, mask: np.ndarray) -> tuple[Scan, np.ndarray] | None:
    """The scan and its mask (X, Y, Z), resampled back to about the acquired voxel size.

    It is None unless those voxels have at least twice the volume of the present ones.
    """
    grid = scan.grid.near_size(np.maximum(scan.acquired_voxel_size, scan.grid.voxel_size))
    if grid.voxel_volume < _COARSER * scan.grid.voxel_volume:
        return None
    coarse = Scan(regrid(scan.data, scan.grid, grid, 1), grid.affine, scan.gradients)
    return coarse, regrid(mask, scan.grid, grid, 1) > 0.25


def _interpolated(
    fractions: np.ndarray, mask: np.ndarray, grid: Grid, fine_mask: np.ndarray, fine: Grid
) -> np.ndarray:
    """A coarse fit's compartment fractions (V, M), interpolated to start a fit on a finer grid.

    The rows given are the voxels of ``mask`` on ``grid``, and those returned are the voxels of
    ``fine_mask`` on ``fine``. A little of an even estimate is added, and each row sums to 1.
    """
    points = fine.to_world(np.argwhere(fine_mask))
    matrix = interpolation_matrix(points, grid)[:, np.flatnonzero(mask)].astype(np.float32)
    result = matrix @ fractions
    result += _FRESH_SHARE * first_estimate(AXES, ISOTROPIC_START).astype(np.float32)
    result /= result.sum(axis=1, keepdims=True)
    return result


fit_rumba = partial(fit, damped=False, tv=False)
fit_rumba_tv = partial(fit, damped=False, tv=True)
fit_drl = partial(fit, damped=True, tv=False)
fit_drl_tv = partial(fit, damped=True, tv=True)


def with_one_b0(signal: np.ndarray, gradients: Gradients) -> tuple[np.ndarray, Gradients]:
    """Signals (V, N) and their gradient table, with the b0 volumes averaged into one, put first.

    Each further b0 would shorten every Richardson-Lucy step.
    """
    volumes = np.r_[gradients.is_b0.argmax(), np.flatnonzero(~gradients.is_b0)]
    merged = signal[:, volumes]
    merged[:, 0] = signal[:, gradients.is_b0].mean(axis=1)
    return merged, gradients[volumes]


def first_estimate(axes: int, isotropic: float | None = None) -> np.ndarray:
    """Richardson-Lucy's starting fractions (axes + 2,): equal fibres, then grey matter and CSF.

    They sum to 1. Grey matter and CSF each have the share ``isotropic``. With None, each has as
    much as one end of one axis, as in Canales-Rodríguez 2015.
    """
    share = 1 / (2 * axes + 2) if isotropic is None else isotropic
    return np.r_[np.full(axes, (1 - 2 * share) / axes), share, share]


def _tolerance(fibre: Response, gradients: Gradients) -> float:
    """The stopping tolerance of a fit without total variation, as a share of the noise.

    Without TV, further steps end by fitting noise, so stopping is the only regulariser.
    Crossings emerge at a pace set by the response's fourth degree, and the tolerance follows it.
    """
    mean, fourth = np.linalg.norm(
        fibre.rotational_harmonics(gradients.bvals, np.array([0, 4])), axis=0
    )
    return max(_TOLERANCE_SLOPE * fourth / mean, _MIN_TOLERANCE)
