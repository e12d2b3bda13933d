"""The seven channels in which DiffSR sees one shell.

Channel 0 is log b0. The others are the attenuation −log(S/S0) in harmonics of order 0 and 2,
scaled so that channel 1 is its mean over the sphere and the norm of channels 2 to 6 its standard
deviation. For Gaussian diffusion that is exactly b times the tensor, so FA, MD and V1 are
functions of the channels, and a change of intensity scale only shifts channel 0.
"""

from dataclasses import dataclass

import numpy as np

from ...dwi import harmonics
from ...dwi.gradients import Gradients
from ...dwi.spheres import hemisphere

CHANNELS = 7
#: How many numbers `conditions` gives.
CONDITIONS = 7
#: Signal below this share of the tissue's b0 counts as this share. Chosen by hand.
FLOOR = 0.01

_SCALE = np.sqrt(4 * np.pi)
#: Settles what fewer than six directions leave open, and shrinks nine even ones by 1%. Chosen by
#: hand.
_RIDGE = 2e-4


def design(directions: np.ndarray) -> np.ndarray:
    """The matrix (N, 6) from DiffSR's channels 1 to 6 to −log(S/S0) along unit directions (N, 3).

    It is √(4π) times MRtrix3's harmonic basis of orders 0 and 2, in the directions' frame.
    """
    return (_SCALE * harmonics.basis(directions, 2)).astype(np.float32)


def synthesis(gradients: Gradients) -> np.ndarray:
    """The matrix (N, 7) from DiffSR's channels to the log signal of b0 volumes and one shell.

    The channels are log b0, then −log(S/S0) in harmonics of orders 0 and 2, in the gradients'
    frame.
    """
    weighting = design(gradients.directions) * ~gradients.is_b0[:, None]
    return np.column_stack([np.ones(len(gradients), np.float32), -weighting])


def analysis(gradients: Gradients) -> np.ndarray:
    """The matrix (7, N) from the log signal of b0 volumes and one shell to DiffSR's channels.

    The channels are log b0, then −log(S/S0) in MRtrix3's harmonics of orders 0 and 2, over √(4π)
    and in the gradients' frame. The fit is a ridge regression (Olchanyi 2026, Eq. 30).
    """
    weighted = ~gradients.is_b0
    b0 = gradients.is_b0 / gradients.is_b0.sum()
    fit = harmonics.fitting_matrix(gradients.directions[weighted], 2, _RIDGE) / _SCALE
    return np.vstack([b0, fit @ (b0 - np.eye(len(gradients))[weighted])]).astype(np.float32)


def rotation_matrices(rotations: np.ndarray) -> np.ndarray:
    """The real Wigner matrices (..., 5, 5) that rotate order-2 harmonics in MRtrix3's basis.

    ``rotations`` (..., 3, 3) are orthogonal, and in the harmonics' own frame.
    """
    axes = hemisphere(12)
    amplitudes = design(axes)[:, 1:]
    dyads = (axes[:, :, None] * axes[:, None, :]).reshape(-1, 9)
    # Each harmonic is the quadratic form of a traceless matrix, and these are orthogonal.
    forms = (np.linalg.pinv(dyads, rtol=1e-6) @ amplitudes).T.reshape(5, 3, 3)
    turned = rotations[..., None, :, :] @ forms @ rotations.mT[..., None, :, :]
    return (np.einsum("mij,...nij->...mn", forms, turned) / 7.5).astype(np.float32)


@dataclass(frozen=True)
class Levels:
    """The typical log b0 of a scan's tissue, and its −log(S/S0) averaged over directions.

    DiffSR works relative to these, so it cannot pull a brain's MD toward a typical value.
    """

    log_b0: float
    attenuation: float

    @classmethod
    def of(cls, voxels: np.ndarray) -> "Levels":
        """The tissue's median log b0 and mean −log(S/S0), from a brain's DiffSR channels (V, 7).

        The medians are over the half of the voxels that is brighter under diffusion weighting.
        """
        weighted = voxels[:, 0] - voxels[:, 1]
        return cls(*np.median(voxels[weighted >= np.median(weighted), :2], axis=0).tolist())

    def relative(self, channels: np.ndarray) -> np.ndarray:
        """DiffSR channels (..., 7) relative to the tissue, as the network takes them.

        The tissue's log b0 is subtracted from channel 0. The six harmonics of −log(S/S0) are
        divided by the tissue's mean −log(S/S0).
        """
        result = channels / np.float32(self.attenuation)
        result[..., 0] = channels[..., 0] - self.log_b0
        return result

    def absolute(self, channels: np.ndarray) -> np.ndarray:
        """DiffSR channels (..., 7) taken from the tissue's scale back to the scan's own.

        The tissue's log b0 is added to channel 0. The six harmonics of −log(S/S0) are multiplied
        by the tissue's mean −log(S/S0).
        """
        result = channels * np.float32(self.attenuation)
        result[..., 0] = channels[..., 0] + self.log_b0
        return result


def conditions(
    gradients: Gradients, attenuation: float, noise: float, downsampling: np.ndarray
) -> np.ndarray:
    """The vector (7,) that tells DiffSR about a scan, scaled by hand to the order of 1.

    ``attenuation`` is the tissue's mean −log(S/S0), ``noise`` is an SD as a share of the tissue's
    b0, and ``downsampling`` (3,) is the voxel size over that of the output. The numbers are log
    attenuation, the log noise in b0 and in the anisotropy, how unevenly the directions cover the
    sphere, and the downsampling factors.
    """
    amplitudes = design(gradients.directions[~gradients.is_b0])
    evenness = np.linalg.eigvalsh(amplitudes.T @ amplitudes)[0] / len(amplitudes)
    b0_noise = noise / np.sqrt(gradients.is_b0.sum())
    anisotropy_noise = noise * np.exp(attenuation) / attenuation / np.sqrt(len(amplitudes))
    numbers = [
        np.log(attenuation),
        np.log(b0_noise / 0.03 + 0.2),
        np.log(anisotropy_noise / 0.05 + 0.2),
        1 - np.sqrt(max(evenness, 0)),
        *(2 * (downsampling - 1.6)),
    ]
    return np.array(numbers, np.float32)
