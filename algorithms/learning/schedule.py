"""The training schedule: how long and how fast a network learns."""

from dataclasses import dataclass
from typing import Literal

PRECISIONS = ("auto", "float32", "bfloat16")


@dataclass(frozen=True)
class Schedule:
    """The steps, batches and optimiser of a training run.

    The rate rises from a tenth over the ``warm_up`` share of the steps, and stays level until it
    falls to zero over the last ``decay`` share. ``muon`` serves the matrices and convolutions that
    are wide both ways, and Adam the rest. The tenth and the ``betas`` are DiffSR's (Olchanyi et
    al., section 2.6). The other defaults were chosen by hand.
    """

    steps: int
    batch_size: int
    learning_rate: float
    warm_up: float = 0.03
    decay: float = 0.6
    optimiser: Literal["adam", "muon"] = "adam"
    betas: tuple[float, float] = (0.9, 0.95)
    weight_decay: float = 0.0
    #: Longer gradients are shortened to this norm.
    gradient_limit: float = 1.0
    #: Validate and keep a running mean of the weights, which small batches shake less.
    average: bool = False

    def rate(self, step: int) -> float:
        """The learning rate of a step, counted from 0."""
        done = step / self.steps
        rising = 0.1 + 0.9 * done / self.warm_up if self.warm_up else 1.0
        falling = (1 - done) / self.decay if self.decay else 1.0
        return self.learning_rate * min(rising, 1.0, falling)
