"""Training examples: some directions of a patch, and others to predict (section 3.6).

The probabilities and ranges of the random draws were chosen by hand.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ...dwi.gradients import Gradients
from ...dwi.scan import Scan
from ...dwi.spheres import farthest_point_sampling, hemisphere
from ...learning.distributions import log_uniform
from ...learning.loop import Example
from ...simulate.brain import Compartments
from .configurations import B_VALUES
from .inputs import Shell, filled_up

#: The fewest and most input directions, and the fewest targets in an example. The inputs span the
#: paper's experiments, and the targets were chosen by hand.
INPUTS, TARGETS = (6, 20), 6


def real_example(
    patch: Scan, mask: np.ndarray, position: np.ndarray, rng: np.random.Generator, targets: int
) -> Example:
    """A PCCNN training example from a real scan's patch: some directions, and others to predict.

    It has the network's input channels and gradient tables, the brain ``mask`` (X, Y, Z), and the
    ``truth`` (M, X, Y, Z) of up to ``targets`` measured volumes. Their noise is their own, so it
    cannot be learned. If the shell runs out, the other targets have no truth. ``position`` (3,) is
    the patch's centre, from −½ to ½ across the brain.
    """
    shells = list(patch.gradients.shells.values())
    usable = [shell for shell in shells if len(shell) > INPUTS[0]]
    source = usable[rng.integers(len(usable))]
    axes = patch.gradients.directions
    count = _input_count(min(max(len(source) - 2, INPUTS[0]), INPUTS[1]), rng)
    given = source[farthest_point_sampling(axes[source], count, rng)]
    others = np.setdiff1d(shells[rng.integers(len(shells))], given)
    wanted = others[farthest_point_sampling(axes[others], min(targets, len(others)), rng)]
    signal = patch.data[..., given]
    if rng.random() < 0.5:
        # Few real scans are as noisy as those that need this most.
        sigma = np.median(signal[mask]) * np.float32(rng.uniform(0.03, 0.18))
        signal = np.abs(signal + sigma * rng.standard_normal(signal.shape, np.float32))
    shell = Shell.of(signal, patch.mean_b0, patch.gradients[given], mask)
    return _example(shell, patch.select(wanted), targets, mask, position, rng)


def synthetic_example(
    tissue: Compartments, position: np.ndarray, rng: np.random.Generator, targets: int
) -> Example:
    """A PCCNN training example simulated from a patch of tissue: a noisy shell, and its targets.

    It has the network's input channels and gradient tables, the ``mask`` (X, Y, Z), and the
    ``truth`` (``targets``, X, Y, Z), which is free of noise and often on another shell.
    ``position`` (3,) is the patch's centre, from −½ to ½ across the brain.
    """

    axes = Rotation.random(rng=rng).apply(hemisphere(90).copy())
    if rng.random() < 0.2:
        b_value = 700.0
        given = Rotation.random(rng=rng).apply(hemisphere(9).copy())
    else:
        count = _input_count(INPUTS[1], rng) if rng.random() < 0.95 else int(rng.integers(21, 41))
        b_value = log_uniform(rng, *B_VALUES)
        given = axes[farthest_point_sampling(axes, count, rng)]
    target_b = b_value if rng.random() < 0.5 else rng.uniform(*B_VALUES)
    b_values = np.repeat([0, b_value, target_b], [1, len(given), targets])
    wanted = axes[farthest_point_sampling(axes, targets, rng)]
    table = Gradients(b_values, np.vstack([np.zeros(3), given, wanted]))
    # Scaling all b-values is scaling all diffusivities.
    clean = tissue.signal(Gradients(b_values * rng.lognormal(0, 0.1), table.directions))

    noise = rng.standard_normal((2, *clean.shape), np.float32)
    if rng.random() < 0.3:
        # As interpolation leaves a scan.
        width = rng.uniform(0.4, 0.9)
        clean = ndimage.gaussian_filter(clean, width, axes=(0, 1, 2))
        noise = ndimage.gaussian_filter(noise, width, axes=(1, 2, 3))
    noise /= log_uniform(rng, 10, 50) if rng.random() < 0.85 else log_uniform(rng, 50, 500)
    noisy = np.hypot(clean + noise[0], noise[1])
    inputs = slice(1, -targets)
    mask = tissue.cells + tissue.water + tissue.fibres.sum(axis=-1) > 0
    shell = Shell.of(noisy[..., inputs], noisy[..., 0], table[inputs], mask)
    target = Scan(clean, np.eye(4), table).select(np.s_[-targets:])
    return _example(shell, target, targets, mask, position, rng)


def _input_count(most: int, rng: np.random.Generator) -> int:
    """A random number of input directions, from 6 to ``most``.

    Small numbers come up more often, since sparse scans gain most from upsampling.
    """
    return int(INPUTS[0] + (most + 1 - INPUTS[0]) * rng.random() ** 2)


def _example(
    shell: Shell,
    target: Scan,
    count: int,
    mask: np.ndarray,
    position: np.ndarray,
    rng: np.random.Generator,
) -> Example:
    # In use, the level is the whole brain's, and a patch is brighter or darker than that.
    shell = shell.rescaled(rng.lognormal(0, 0.2))
    truth = np.moveaxis(target.data, 3, 0) / np.float32(shell.level)
    table = filled_up(target.gradients, count)
    given = shell.channels(table) | shell.tables(table, position)
    return given | {"truth": truth, "mask": mask}
