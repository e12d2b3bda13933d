"""Training examples: the channels of a patch, and a scan of it that the FODs must explain.

The probabilities and ranges of the random draws were chosen by hand.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ...dwi.gradients import Gradients
from ...dwi.spheres import farthest_point_sampling
from ...learning.distributions import log_uniform
from ...learning.loop import Example
from ...simulate.brain import Compartments
from ...simulate.protocols import shell_gradients, ulf_gradients
from ..response import Response
from ..tissues import NOMINAL
from .inputs import SNR, Signals

#: The b-values in s/mm², and the fewest and most directions on a shell, of synthetic inputs.
#: Chosen by hand.
B_VALUES, DIRECTIONS = (600.0, 3200.0), (6, 64)
#: The share of a real scan's weighted volumes that is hidden from the network, and scored. Chosen
#: by hand.
_WITHHELD = 0.25
#: A dense scan shows the shape of an FOD only at a high b-value, and with thin fibres. Chosen by
#: hand.
_DENSE_B, _DENSE_DIRECTIONS = (3000, 13_000), 80
_DENSE_RESPONSES = {"wm": Response.gaussian(1.7e-3, 0), **NOMINAL}


def real_example(
    patch: Signals, vertices: np.ndarray, rng: np.random.Generator, seen: int | None = None
) -> Example:
    """A training example from a patch of a real scan, with some volumes hidden from the network.

    The FODs must explain the hidden volumes, so noise cannot be learned. The network sees most
    volumes, or else ``seen`` evenly spread ones of the lowest shell. ``vertices`` (V, 3) are the
    unit vectors of SHD's sphere. The example has the input ``channels`` (V, C, X, Y, Z), the
    ``signal`` (X, Y, Z, N), which volumes are ``scored`` (N,), and the S/S0 of ``fibres`` (V, N)
    and of the ``isotropic`` tissues (2, N).
    """
    gradients = patch.gradients
    if seen:
        lowest = next(iter(gradients.shells.values()))
        shown = lowest[farthest_point_sampling(gradients.directions[lowest], seen, rng)]
    else:
        weighted = rng.permutation(np.flatnonzero(~gradients.is_b0))
        shown = weighted[round(_WITHHELD * len(weighted)) :]
    given = gradients.is_b0 | np.isin(np.arange(len(gradients)), shown)
    return _example(patch.select(given), patch, ~given, vertices)


def synthetic_example(
    tissue: Compartments, vertices: np.ndarray, rng: np.random.Generator
) -> Example:
    """A simulated SHD training example, whose sparse, noisy scan must explain a dense, clean one.

    Both come from the same patch of ``tissue`` (Elaldi 2024, section 4.2.1). ``vertices`` (V, 3)
    are the unit vectors of SHD's sphere. The example has the sparse scan's ``channels``
    (V, C, X, Y, Z), the dense ``signal`` (X, Y, Z, N), all of it ``scored`` (N,), and the S/S0 of
    ``fibres`` (V, N) and of the ``isotropic`` tissues (2, N).
    """
    axial = rng.uniform(1.1e-3, 2.0e-3)
    diffusivities = {
        "wm": (axial, axial * rng.uniform(0.08, 0.45)),
        "gm": (min(rng.uniform(0.2e-3, 1.4e-3), rng.uniform(0.7e-3, 1e-3)),) * 2,
        "csf": (rng.uniform(1.7e-3, 3.2e-3),) * 2,
    }
    responses = {name: Response.gaussian(*pair) for name, pair in diffusivities.items()}
    gradients, snr = _random_protocol(rng)
    clean = _signal(tissue, gradients, responses)
    noise = rng.standard_normal((2, *clean.shape), np.float32)
    if rng.random() < 0.25:
        # Denoising and interpolation leave noise that is smooth.
        noise = ndimage.gaussian_filter(noise, rng.uniform(0.4, 0.9), axes=(1, 2, 3))
        noise /= noise.std()
    noisy = np.hypot(clean + noise[0] / snr, noise[1] / snr) * clean.any(axis=-1, keepdims=True)

    estimated = responses | {
        "wm": Response.gaussian(*rng.lognormal(0, 0.05, 2) * diffusivities["wm"])
    }
    sparse = Signals(noisy, gradients, estimated, rng.lognormal(0, 0.2) / snr)
    table = _randomly_rotated(shell_gradients(_DENSE_DIRECTIONS, *_DENSE_B), rng)
    dense = Signals(_signal(tissue, table, _DENSE_RESPONSES), table, _DENSE_RESPONSES, 0)
    return _example(sparse, dense, np.ones(len(table), bool), vertices)


def _example(seen: Signals, target: Signals, scored: np.ndarray, vertices: np.ndarray) -> Example:
    given = {"channels": seen.channels(vertices), "signal": target.data, "scored": scored}
    return given | target.kernels(vertices)


def _random_protocol(rng: np.random.Generator) -> tuple[Gradients, float]:
    """A random gradient table and b0 SNR. Three in ten tables are the 64 mT one, rotated."""

    kind = rng.random()
    if kind < 0.3:
        return _randomly_rotated(ulf_gradients(), rng), log_uniform(rng, 10, 60)
    b_value = log_uniform(rng, *B_VALUES)
    count = round(log_uniform(rng, *DIRECTIONS))
    shells = [b_value] if kind < 0.88 else [b_value / 2 + 300, b_value + 800]
    snr = log_uniform(rng, 12, 45) if rng.random() < 0.7 else log_uniform(rng, *SNR)
    return _randomly_rotated(
        shell_gradients(max(count, round(rng.uniform(6, 30))), *shells), rng
    ), snr


def _randomly_rotated(gradients: Gradients, rng: np.random.Generator) -> Gradients:
    return gradients.rotated(Rotation.random(rng=rng).as_matrix())


def _signal(
    tissue: Compartments, gradients: Gradients, responses: dict[str, Response]
) -> np.ndarray:
    each = responses["wm"].dictionary(gradients, tissue.directions.reshape(-1, 3))
    signal = np.einsum("n...p,...p->...n", each.reshape(-1, *tissue.fibres.shape), tissue.fibres)
    for name, share in ("gm", tissue.cells), ("csf", tissue.water):
        signal += share[..., None] * responses[name].mean(gradients.bvals)
    return signal.astype(np.float32)
