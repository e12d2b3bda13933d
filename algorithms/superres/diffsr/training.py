"""Training DiffSR on real scans, synthetic brains, or both."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial

import numpy as np

from ...learning.cohorts import fixed_examples, members, trained
from ...learning.loop import Example, Run, Task, seeded
from ...learning.weights import Weights
from .configurations import FORMAT, Configuration
from .examples import draw_example
from .heads import TrainingHead, real_heads, synthetic_head
from .losses import losses
from .network import DiffSR

__all__ = ["fit", "real_heads", "synthetic_head"]

#: The share of examples from synthetic brains, where there are real heads too. Chosen by hand.
SYNTHETIC_SHARE = 0.45
#: As many patches are validated on as hold this many voxels. Chosen by hand.
_VALIDATION_VOXELS = 24 * 16**3


def fit(
    real: Sequence[TrainingHead],
    synthetic: Sequence[TrainingHead],
    held_out: Sequence[TrainingHead],
    configuration: Configuration,
    run: Run,
) -> Weights:
    """Train a DiffSR network on the real and synthetic heads, and validate on ``held_out``."""
    if configuration.start:
        network = FORMAT.load(DiffSR, configuration.start)[0]
    else:
        network = seeded(partial(DiffSR, configuration.architecture), run.seed)
    heads = [*real, *synthetic]
    side = network.architecture.patch
    weights = _sampling_weights(real, 1 - SYNTHETIC_SHARE) + _sampling_weights(
        synthetic, SYNTHETIC_SHARE
    )

    def draw(rng: np.random.Generator) -> Example:
        index = rng.choice(len(heads), p=np.divide(weights, sum(weights)))
        return draw_example(heads[index], side, rng)

    validation = fixed_examples(
        held_out, lambda head, rng: draw_example(head, side, rng), _VALIDATION_VOXELS // side**3
    )
    recipe = {
        "architecture": asdict(network.architecture),
        "losses": asdict(configuration.losses),
        **members(heads, held_out),
    } | ({"start": configuration.start.name} if configuration.start else {})
    task = Task(draw, partial(losses, weights=configuration.losses), validation, recipe)
    untrained = seeded(partial(DiffSR, network.architecture), 0) if configuration.start else None
    return trained(FORMAT, network, task, configuration.schedule, run, untrained)


def _sampling_weights(heads: Sequence[TrainingHead], total: float) -> list[float]:
    """Each training head's chance of being drawn, by the square root of its brain's voxel count.

    The chances sum to ``total``. The scans and shells of one subject share its weight.
    """
    subjects = [head.name.split("_")[0] for head in heads]
    sizes = [
        head.mask.sum() ** 0.5 / subjects.count(name)
        for head, name in zip(heads, subjects, strict=True)
    ]
    return [total * size / sum(sizes) for size in sizes]
