"""Training DiffSR on real scans, synthetic brains, or both."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial

import numpy as np

from ...learning.loop import Example, Run, Task, seeded, train
from ...learning.weights import Weights
from .configurations import FORMAT, Configuration
from .examples import draw_example
from .heads import TrainingHead, real_heads, synthetic_head
from .losses import losses
from .network import DiffSR

__all__ = ["fit", "real_heads", "synthetic_head"]

#: The share of examples from synthetic brains, where there are real heads too.
SYNTHETIC_SHARE = 0.2
_VALIDATION_EXAMPLES = 24


def fit(
    real: Sequence[TrainingHead],
    synthetic: Sequence[TrainingHead],
    held_out: Sequence[TrainingHead],
    configuration: Configuration,
    run: Run,
) -> Weights:
    """The weights after the last step, with their recipe and history."""
    heads, side = [*real, *synthetic], configuration.architecture.patch
    chances = _chances(real, 1 - SYNTHETIC_SHARE) + _chances(synthetic, SYNTHETIC_SHARE)

    def draw(rng: np.random.Generator) -> Example:
        index = rng.choice(len(heads), p=np.divide(chances, sum(chances)))
        return draw_example(heads[index], side, rng)

    validation = [
        draw_example(held_out[index % len(held_out)], side, np.random.default_rng(index))
        for index in range(_VALIDATION_EXAMPLES if held_out else 0)
    ]
    recipe = {
        "architecture": asdict(configuration.architecture),
        "losses": asdict(configuration.losses),
        "cohort": [head.name for head in heads],
        "held_out": [head.name for head in held_out],
    }
    network = seeded(partial(DiffSR, configuration.architecture), run.seed)
    task = Task(draw, partial(losses, weights=configuration.losses), validation, recipe)
    history = train(network, task, configuration.schedule, run)
    details = {"schedule": asdict(configuration.schedule), "seed": run.seed, "history": history}
    return Weights.of(FORMAT.label, network.state_dict(), **recipe, **details)


def _chances(heads: Sequence[TrainingHead], total: float) -> list[float]:
    """By the root of each head's size. The scans and shells of one subject share its chance."""
    subjects = [head.name.split("_")[0] for head in heads]
    sizes = [
        head.mask.sum() ** 0.5 / subjects.count(name)
        for head, name in zip(heads, subjects, strict=True)
    ]
    return [total * size / sum(sizes) for size in sizes]
