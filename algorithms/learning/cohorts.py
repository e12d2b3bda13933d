"""Training any network on a cohort of heads, up to its weight file."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from itertools import cycle
from typing import Protocol, TypeVar

import numpy as np
from torch import nn

from ..errors import warn
from .devices import choose_device
from .loop import Example, Run, Task, train, validate
from .schedule import Schedule
from .weights import ModelFormat, Weights


class Named(Protocol):
    """A training subject of any model."""

    @property
    def name(self) -> str:
        """The subject's name, by which a weight file lists it."""


Head = TypeVar("Head", bound=Named)


def members(cohort: Sequence[Named], held_out: Sequence[Named]) -> dict[str, list[str]]:
    """The names of the training (``cohort``) and validation (``held_out``) subjects, by set."""
    return {"cohort": [head.name for head in cohort], "held_out": [head.name for head in held_out]}


def fixed_examples(
    heads: Sequence[Head], draw: Callable[[Head, np.random.Generator], Example], count: int
) -> list[Example]:
    """Draw ``count`` validation examples that are the same whatever the run's seed.

    ``draw`` makes one from each of the subjects, ``heads``, in turn. Each gives one at least.
    """
    turns = zip(cycle(heads), range(max(count, len(heads))), strict=False)
    return [draw(head, np.random.default_rng(index)) for head, index in turns]


def trained(
    form: ModelFormat,
    network: nn.Module,
    task: Task,
    schedule: Schedule,
    run: Run,
    untrained: nn.Module | None = None,
) -> Weights:
    """Train the network in place, and give its last weights with their recipe and history.

    ``form`` labels the weights. It warns unless the validation loss ends below that without
    learning: the network's at step 0, or that of ``untrained`` if the network was pretrained.
    """
    history = train(network, task, schedule, run)
    device = choose_device(run.device)
    baseline = validate(untrained.to(device), task, device) if untrained else history[0]
    first, last = baseline.get("validation"), history[-1].get("validation")
    if first is not None and last is not None and last >= first:
        warn(
            f"Training did not lower the validation loss: it is {first:.4g} without learning, and "
            f"{last:.4g} now. The weights are saved, but are no better than none. Train longer, "
            "or at a lower rate."
        )
    details = {**task.recipe, "schedule": asdict(schedule), "seed": run.seed, "history": history}
    return Weights.of(form.label, network.state_dict(), **details)
