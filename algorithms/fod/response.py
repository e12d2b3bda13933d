"""The signal of one pure tissue, and its estimation from a scan."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares
from scipy.special import eval_legendre

from ..dwi import harmonics
from ..dwi.gradients import Gradients
from ..dwi.scan import Scan
from ..dwi.tensor import MATRIX_INDEX, Tensor, fit_tensor
from ..errors import ProcessingError, warn
from .options import MAX_DIFFUSIVITY, FodOptions
from .voxels import attenuations

#: The voxels that a response is estimated from fill this volume (mm³), within these counts. Chosen
#: by hand.
SAMPLE_VOLUME, SAMPLE_LIMITS = 4000.0, (100, 2000)
#: A response whose axial diffusivity is less than this many times its radial one is no fibre's.
#: Chosen by hand.
MIN_ANISOTROPY = 1.5
#: Below this ratio, a response has no anisotropy at all. Chosen by hand.
_ISOTROPIC_RATIO = 1.01
#: A tensor's norm (mm²/s) counts as at least this, so that noise near zero does not look
#: anisotropic. Chosen by hand.
_MIN_TENSOR_NORM = 5e-4
#: The factor on the single-fibre score within two voxels of the mask's edge. Chosen by hand.
_RIM_WEIGHT = 0.25
_quadrature = cache(np.polynomial.legendre.leggauss)


@dataclass(frozen=True, eq=False)
class Response:
    """A tissue's response function: the signal that the pure tissue gives.

    S/S0 = exp(−b·(radial + (axial − radial)·cos²θ)), at an angle θ to the tissue's axis. The
    diffusivities (mm²/s) are given at each of ``bvals`` (s/mm²), since tissue is not Gaussian.
    """

    bvals: np.ndarray
    axial: np.ndarray
    radial: np.ndarray

    @classmethod
    def gaussian(cls, axial: float, radial: float) -> "Response":
        """A response with the same axial and radial diffusivity (mm²/s) at every b-value."""
        return cls(np.zeros(1), np.array([axial]), np.array([radial]))

    @classmethod
    def mean_of(cls, responses: Sequence["Response"], bvals: np.ndarray) -> "Response":
        """The mean of several responses, by their diffusivities at b-values (B,) in s/mm²."""
        each = [[np.interp(bvals, r.bvals, d) for d in (r.axial, r.radial)] for r in responses]
        return cls(bvals, *np.mean(each, axis=0))

    def attenuation(self, bvals: np.ndarray, cosines: np.ndarray) -> np.ndarray:
        """The tissue's S/S0 (N, M) at b-values (N,) in s/mm², and at M angles to its axis.

        ``cosines`` (N, M) or (M,) are those of the angles between the gradient and the axis.
        """
        axial, radial = (
            (bvals * np.interp(bvals, self.bvals, values))[:, None]
            for values in (self.axial, self.radial)
        )
        return np.exp(-radial - (axial - radial) * cosines**2)

    def dictionary(self, gradients: Gradients, axes: np.ndarray) -> np.ndarray:
        """S/S0 (N, M) of the tissue along each of the unit axes (M, 3), in world RAS+."""
        return self.attenuation(gradients.bvals, gradients.directions @ axes.T)

    def rotational_harmonics(self, bvals: np.ndarray, degrees: np.ndarray) -> np.ndarray:
        """The factors (N, L) by which convolution with the response scales an FOD's harmonics.

        Each is 2π·∫R(t)·P_l(t)dt, at b-values (N,) in s/mm² and ``degrees`` l (L,). R is S/S0 at
        the cosine t to the tissue's axis, and P_l is the Legendre polynomial.
        """
        nodes, weights = _quadrature(48)
        legendre = eval_legendre(degrees, nodes[:, None])
        return 2 * np.pi * (self.attenuation(bvals, nodes) * weights) @ legendre

    def mean(self, bvals: np.ndarray) -> np.ndarray:
        """The response's S/S0 (N,) averaged over the sphere, at b-values (N,) in s/mm²."""
        return self.rotational_harmonics(bvals, np.zeros(1, int))[:, 0] / (4 * np.pi)

    def convolution(self, gradients: Gradients, order: int) -> np.ndarray:
        """The matrix (N, C) from an FOD's MRtrix3 harmonics, in world RAS+, to its S/S0."""
        gains = self.rotational_harmonics(gradients.bvals, harmonics.degrees(order))
        return harmonics.basis(gradients.directions, order) * gains

    def to_sidecar(self) -> dict[str, list[float]]:
        """The response as JSON sidecar fields: its axial and radial diffusivities in mm²/s.

        Their b-values in s/mm² are listed too, unless the response is Gaussian.
        """
        shells = {"BValues": self.bvals} if self.bvals.any() else {}
        fields = shells | {"AxialDiffusivity": self.axial, "RadialDiffusivity": self.radial}
        return {name: [float(f"{x:.4g}") for x in values] for name, values in fields.items()}


def fibre_response(scan: Scan, mask: np.ndarray, options: FodOptions) -> Response:
    """The response function of a single white-matter fibre population.

    It is ``options.response`` if that is set. Otherwise each shell is fitted in the voxels of the
    mask (X, Y, Z) that are most like one coherent bundle.
    """
    if options.response is not None:
        return Response.gaussian(*options.response)
    signal, mask = attenuations(scan, mask)
    chosen, axes = _single_fibres(scan, mask)
    cosines = axes @ scan.gradients.directions.T
    fits = [
        _fit_shell(signal[chosen][:, volumes], scan.gradients.bvals[volumes], cosines[:, volumes])
        for volumes in scan.gradients.shells.values()
    ]
    response = Response(np.array(list(scan.gradients.shells), float), *np.transpose(fits))
    _check(response)
    return response


def single_fibre_voxels(scan: Scan, mask: np.ndarray) -> tuple[np.ndarray, ...]:
    """The indices, (K,) for each axis, of the voxels that a fibre response is estimated from."""
    return tuple(np.argwhere(mask)[_single_fibres(scan, mask)[0]].T)


def _single_fibres(scan: Scan, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The single-fibre voxels' indices (K,) among the mask's, and their world RAS+ axes (K, 3)."""
    tensor = fit_tensor(scan, mask, reweightings=0)
    chosen = top_voxels(_coherent_anisotropy(tensor, mask), scan)
    return chosen, np.linalg.eigh(tensor.diffusivity[mask][chosen][:, MATRIX_INDEX])[1][..., 2]


def top_voxels(score: np.ndarray, scan: Scan) -> np.ndarray:
    """The indices of the voxels with the highest ``score`` (V,), to estimate a response from.

    They fill `SAMPLE_VOLUME` mm³ on the scan's grid, within the counts `SAMPLE_LIMITS`, but are at
    most about a tenth of all V.
    """
    wanted = int(np.clip(SAMPLE_VOLUME / scan.grid.voxel_volume, *SAMPLE_LIMITS))
    return np.argsort(-score, kind="stable")[: min(wanted, len(score) // 10 + 1)]


def _coherent_anisotropy(tensor: Tensor, mask: np.ndarray) -> np.ndarray:
    """(V,) score that is high where a voxel and its neighbours share one prolate tensor.

    Ranking by a voxel's own FA would pick noise and the rim of the brain. The score is instead
    the inner product of its anisotropy with its six neighbours' mean, times the mode of their
    sum, which is 1 for a single fibre and −1 for a crossing.
    """
    tensors = tensor.diffusivity[mask][:, MATRIX_INDEX]
    size = np.maximum(np.linalg.norm(tensors, axis=(1, 2)), _MIN_TENSOR_NORM)[:, None, None]
    mean = np.trace(tensors, axis1=1, axis2=2)[:, None, None] / 3
    own = np.zeros((*mask.shape, 3, 3), np.float32)
    own[mask] = (tensors - mean * np.eye(3, dtype=np.float32)) / size
    cross = ndimage.generate_binary_structure(3, 1)[..., None, None].astype(np.float32)
    pooled, own = ndimage.convolve(own, cross, mode="nearest")[mask], own[mask]
    mode = (
        3 * np.sqrt(6) * np.linalg.det(pooled) / (np.linalg.norm(pooled, axis=(1, 2)) ** 3 + 1e-9)
    )
    agreement = np.sum(own * (pooled - own), axis=(1, 2))
    interior = ndimage.binary_erosion(mask, iterations=2, border_value=1)[mask]
    return agreement.clip(0) * mode.clip(0) * np.where(interior, 1, _RIM_WEIGHT)


def _fit_shell(signal: np.ndarray, bvals: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """The axial and radial diffusivity (2,), in mm²/s, that fit K voxels' S/S0 (K, N) on a shell.

    ``bvals`` (N,) are in s/mm², and ``cosines`` (K, N) are between each voxel's fibre axis and
    each gradient. The fit is to the signal itself, since its logarithm magnifies noise.
    """

    def residuals(diffusivities: np.ndarray) -> np.ndarray:
        axial, radial = 1e-3 * diffusivities
        return (np.exp(-bvals * (radial + (axial - radial) * cosines**2)) - signal).ravel()

    return 1e-3 * least_squares(residuals, [1.5, 0.4], bounds=(0, 1e3 * MAX_DIFFUSIVITY)).x


def _check(response: Response) -> None:
    ratio = np.median(response.axial / np.maximum(response.radial, 1e-9))
    if ratio < _ISOTROPIC_RATIO:
        raise ProcessingError(
            "No voxel of the mask is anisotropic, so a fibre response cannot be estimated. "
            "Check the mask and the gradient table, or give a response."
        )
    if ratio < MIN_ANISOTROPY:
        warn(
            f"The fibre response is nearly isotropic (axial over radial diffusivity {ratio:.2f}), "
            "so the FODs are doubtful. Check the mask and the gradient table, or give a response."
        )
