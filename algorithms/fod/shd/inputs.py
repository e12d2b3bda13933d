"""A scan as SHD sees it: normalised, and interpolated to the vertices of the sphere."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ...dwi import harmonics
from ...dwi.gradients import Gradients
from ...dwi.noise import relative_noise
from ...dwi.scan import Scan
from ..options import FodOptions
from ..response import Response, fibre_response, single_fibre_voxels
from ..tissues import NOMINAL, isotropic_responses

#: How many channels `Signals.channels` gives, and the factor on the fibre fractions in the last
#: two. The factor was chosen by hand. The shipped weights depend on every constant here.
CHANNELS, ESTIMATE_SCALE = 11, 8.0
#: The white-matter b0 SNR that the network is conditioned on is clipped to these. Chosen by hand.
SNR = (6.0, 120.0)

#: The order of the Wiener filter's harmonics, which is that of the FODs that are written.
_ORDER = 8
#: The network pools neighbours, so the filter may take the noise for this many times weaker.
#: Chosen by hand.
_POOLING = 3.0
#: The variance of each harmonic of one fibre in a random direction.
_PRIOR = 1 / (4 * np.pi)
#: The variance of the fraction at one of 96 vertices, and the steps of the non-negative fit.
#: Chosen by hand.
_VERTEX_PRIOR, _STEPS = 0.002, 30


@dataclass(frozen=True, eq=False)
class Signals:
    """A scan for SHD, with ``data`` (X, Y, Z, N) and ``noise`` as shares of white matter's b0.

    The data are zero outside the mask. ``responses`` are those of ``wm``, ``gm`` and ``csf``.
    """

    data: np.ndarray
    gradients: Gradients
    responses: dict[str, Response]
    noise: float

    @classmethod
    def of(cls, scan: Scan, mask: np.ndarray, options: FodOptions) -> "Signals":
        """A scan for SHD: zero outside the mask (X, Y, Z), and divided by white matter's b0.

        That b0 is the median in single-fibre voxels. The noise is estimated from the scan, as are
        the tissue responses unless ``options`` gives one.
        """
        fibre = fibre_response(scan, mask, options)
        found = {} if options.response else isotropic_responses(scan, mask, fibre)
        level = float(np.median(scan.mean_b0[single_fibre_voxels(scan, mask)]))
        data = scan.data * (mask[..., None] / np.float32(level))
        responses = {"wm": fibre, **NOMINAL, **found}
        return cls(data, scan.gradients, responses, relative_noise(scan, mask, level))

    def within(self, box: tuple) -> "Signals":
        """The signals cropped to ``box``, an index into the three spatial axes."""
        return replace(self, data=self.data[box])

    def select(self, volumes: np.ndarray) -> "Signals":
        """The signals of some volumes alone, chosen by their indices or by a mask (N,)."""
        return replace(self, data=self.data[..., volumes], gradients=self.gradients[volumes])

    def channels(self, vertices: np.ndarray) -> np.ndarray:
        """SHD's input (V, CHANNELS, X, Y, Z) at unit ``vertices`` (V, 3) in world RAS+.

        The channels mean the same for any protocol. The first three are the FOD's harmonic degrees
        2, 4, and 6 to 8, deconvolved from all shells by a Wiener filter. Then come the log b0, the
        lowest shell's mean over a fibre's, and four numbers for how much the filter keeps and how
        noisy that is. The last two are non-negative deconvolutions: of the voxel, and of the mean
        of its 3³ neighbours.
        """
        fibre, shape = self.responses["wm"], self.data.shape[:3]
        forward = self._anisotropic(fibre.convolution(self.gradients, _ORDER)[:, 1:])
        noise = np.clip(self.noise, 1 / SNR[1], 1 / SNR[0])
        ridge = (noise / _POOLING) ** 2 / _PRIOR * np.eye(forward.shape[1])
        inverse = np.linalg.solve(forward.T @ forward + ridge, forward.T)

        degrees, basis = harmonics.degrees(_ORDER)[1:], harmonics.basis(vertices, _ORDER)[:, 1:]
        bands = degrees == 2, degrees == 4, degrees > 4
        filters = 3 * np.stack([basis[:, band] @ inverse[band] for band in bands], axis=1)
        kept = [np.diag(inverse @ forward)[band].mean() for band in bands[1:]]
        scatter = [noise * np.sqrt(np.sum(inverse[b] ** 2) / b.sum() / _PRIOR) for b in bands[:2]]

        b_value, lowest = next(iter(self.gradients.shells.items()))
        b0 = self.data[..., self.gradients.is_b0].mean(axis=-1)
        solid = self.data[..., lowest].mean(axis=-1) / fibre.mean(np.array([b_value]))
        channels = np.empty((len(vertices), CHANNELS, *shape), np.float32)
        channels[:, :3] = np.tensordot(filters.astype(np.float32), self.data, (2, 3))
        channels[:, 3:5] = np.log(b0.clip(0.3, 4)), solid.clip(0, 2) - 1
        channels[:, 5:9] = np.reshape([*kept, *scatter], (4, 1, 1, 1)) - 0.5
        dictionary = self._anisotropic(fibre.dictionary(self.gradients, vertices))
        pooled = ndimage.uniform_filter(self.data, 3, mode="nearest", axes=(0, 1, 2))
        channels[:, 9] = ESTIMATE_SCALE * _non_negative(dictionary, self.data, noise)
        channels[:, 10] = ESTIMATE_SCALE * _non_negative(dictionary, pooled, noise / 4)
        return channels

    def kernels(self, vertices: np.ndarray) -> dict[str, np.ndarray]:
        """The S/S0 of each pure compartment in the scan's N volumes, by name.

        ``fibres`` (V, N) has a fibre along each of the unit ``vertices`` (V, 3), in world RAS+.
        ``isotropic`` (2, N) has grey matter and CSF.
        """
        isotropic = [self.responses[name].mean(self.gradients.bvals) for name in ("gm", "csf")]
        return {
            "fibres": self.responses["wm"].dictionary(self.gradients, vertices).T.astype("f4"),
            "isotropic": np.array(isotropic, np.float32),
        }

    def _anisotropic(self, forward: np.ndarray) -> np.ndarray:
        """The anisotropic part of a matrix (N, K) that predicts N volumes from K FOD values.

        Each shell's rows lose their mean, which other tissues could explain too. b0 rows are 0.
        """
        centred = np.zeros_like(forward)
        for shell in self.gradients.shells.values():
            centred[shell] = forward[shell] - forward[shell].mean(axis=0)
        return centred


def _non_negative(dictionary: np.ndarray, image: np.ndarray, noise: float) -> np.ndarray:
    """Deconvolve an image (X, Y, Z, N) into fibre fractions f ≥ 0 (V, X, Y, Z) along V axes.

    Peaceman-Rachford splitting minimises ‖Df − s‖² + μ‖f‖² for each voxel's signal s. D is the
    ``dictionary`` (N, V), and μ is proportional to the square of ``noise``, an SD on the image's
    scale.
    """
    count = dictionary.shape[1]
    ridge = noise**2 / _VERTEX_PRIOR * (count / 96)
    gram = dictionary.T @ dictionary
    coupling = np.sqrt(ridge * (ridge + np.trace(gram) / 5))
    inverse = np.linalg.inv(gram + (ridge + coupling) * np.eye(count))
    projection = (2 * inverse @ dictionary.T).astype("f4") @ image.reshape(-1, image.shape[3]).T
    reflection = (2 * coupling * inverse - np.eye(count)).astype("f4")
    state = projection
    for _ in range(_STEPS):
        state = reflection @ np.abs(state) + projection
    return state.clip(0).reshape(count, *image.shape[:3])
