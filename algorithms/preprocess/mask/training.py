"""Training the mask network. As a command, with the name of a file, it makes the shipped one."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
from torch import Tensor
from torch.nn import functional

from ...learning.cohorts import trained
from ...learning.loop import Batch, Example, Run, Task, seeded
from ...learning.schedule import Schedule
from ...learning.weights import Weights
from ...numerics.threads import thread_map
from .examples import TrainingHead, easy_patches, hard_patches, synthetic_head
from .network import FORMAT, Architecture, MaskNetwork

#: The network first learns what a head is, and then the heads on which it still errs. The
#: schedules were chosen by hand.
STAGES = {
    easy_patches: Schedule(steps=5000, batch_size=1, learning_rate=3e-3, optimiser="muon"),
    hard_patches: Schedule(steps=500, batch_size=2, learning_rate=1.5e-3, optimiser="muon"),
}
#: Seeds this high are never those of the heads that simulate and the benchmarks make.
_FIRST_SEED = 2**40

Patches = Callable[[Sequence[TrainingHead], np.random.Generator], Example]


def synthetic_cohort(size: int = 41) -> list[TrainingHead]:
    """Synthetic heads for training the mask network, from seeds that no benchmark uses."""
    return thread_map(synthetic_head, range(_FIRST_SEED, _FIRST_SEED + size))


def fit(
    network: MaskNetwork,
    heads: Sequence[TrainingHead],
    patches: Patches,
    schedule: Schedule,
    run: Run,
    validation: int = 12,
) -> Weights:
    """Train the mask network in place on all heads but the last, and give its weights.

    ``patches`` draws one training example from some heads. The last head gives ``validation`` such
    examples to validate on.
    """
    examples = [patches(heads[-1:], np.random.default_rng(seed)) for seed in range(validation)]
    recipe = {"architecture": asdict(Architecture()), "heads": len(heads) - 1}
    task = Task(partial(patches, heads[:-1]), _losses, examples, recipe, stacks=False)
    return trained(FORMAT, network, task, schedule, run)


def _losses(network: MaskNetwork, batch: Batch) -> dict[str, Tensor]:
    """The mask network's loss on a batch: the mean ``cross_entropy`` within the field of view.

    Each patch counts by the square root of its voxels in view, so that thin slabs are not swamped.
    """
    view = batch["view"]
    weights = view / view.sum((1, 2, 3), keepdim=True).sqrt()
    logits = network(batch["channels"])
    total = functional.binary_cross_entropy_with_logits(logits, batch["brain"], weights)
    return {"cross_entropy": total / weights.mean()}


def _show(done: int, total: int, row: Mapping[str, float]) -> None:
    if row:
        print(row, flush=True)


def main(out: Path) -> None:
    """Train a new mask network on easy and then hard patches, and save its weights to ``out``.

    Each stage keeps a checkpoint beside that file.
    """
    network = seeded(partial(MaskNetwork, Architecture()), 0)
    heads = synthetic_cohort()
    for patches, schedule in STAGES.items():
        run = Run(checkpoint=out.with_suffix(f".{patches.__name__}"), progress=_show)
        fit(network, heads, patches, schedule, run).save(out)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
