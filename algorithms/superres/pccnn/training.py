"""Training PCCNN on real scans, synthetic brains, or both."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from ...dwi.grids import bounding_box
from ...dwi.scan import Scan
from ...errors import InputError
from ...learning.loop import Batch, Example, Run, Task, seeded, train
from ...learning.patches import Upright, place_of, random_patch
from ...learning.weights import Weights
from ...preprocess.mask import brain_mask
from ...simulate.brain import Compartments, varied_brain
from .configurations import FORMAT, Configuration
from .examples import INPUTS, real_example, synthetic_example
from .network import PCCNN

#: The share of examples from synthetic brains, where there are real heads too.
SYNTHETIC_SHARE = 0.55
_VALIDATION_EXAMPLES = 48


@dataclass(frozen=True, eq=False)
class Head:
    """A real scan or a synthetic brain, in RAS order and cropped to its ``mask``."""

    name: str
    content: Scan | Compartments
    mask: np.ndarray

    @cached_property
    def voxels(self) -> np.ndarray:
        return np.argwhere(self.mask)

    def example(self, side: int, rng: np.random.Generator) -> Example:
        box = random_patch(self.voxels, self.mask.shape, side, rng)
        place = place_of(box, self.mask.shape)
        if isinstance(self.content, Compartments):
            return synthetic_example(self.content.within(box), place, rng)
        return real_example(
            self.content.with_data(self.content.data[box]), self.mask[box], place, rng
        )


def real_heads(name: str, scan: Scan) -> list[Head]:
    if all(len(shell) <= INPUTS[0] for shell in scan.gradients.shells.values()):
        raise InputError(name, "no shell has 7 directions", "Exclude it from training")
    upright = Upright(scan.grid, brain_mask(scan))
    return [Head(name, scan.with_data(upright.of(scan.data).copy()), upright.of(upright.mask))]


def synthetic_head(seed: int) -> Head:
    brain = varied_brain(seed)
    box = bounding_box(brain.mask)
    return Head(f"synthetic-{seed}", brain.compartments().within(box), brain.mask[box])


def fit(
    real: Sequence[Head],
    synthetic: Sequence[Head],
    held_out: Sequence[Head],
    configuration: Configuration,
    run: Run,
) -> Weights:
    """The weights after the last step, with their recipe and history."""
    architecture = replace(configuration.architecture, variant=configuration.variant)

    def draw(rng: np.random.Generator) -> Example:
        heads = (synthetic or real) if rng.random() < SYNTHETIC_SHARE else (real or synthetic)
        return heads[int(rng.integers(len(heads)))].example(architecture.patch, rng)

    validation = [
        held_out[index % len(held_out)].example(architecture.patch, np.random.default_rng(index))
        for index in range(_VALIDATION_EXAMPLES if held_out else 0)
    ]
    recipe = {
        "architecture": asdict(architecture),
        "cohort": [head.name for head in (*real, *synthetic)],
        "held_out": [head.name for head in held_out],
    }
    network = seeded(partial(PCCNN, architecture), run.seed)
    task = Task(draw, losses, validation, recipe, stacks=False)
    history = train(network, task, configuration.schedule, run)
    details = {"schedule": asdict(configuration.schedule), "seed": run.seed, "history": history}
    return Weights.of(FORMAT.label, network.state_dict(), **recipe, **details)


def losses(network: PCCNN, example: Batch) -> dict[str, Tensor]:
    """The mean absolute error within the brain, as a share of the input's median signal."""
    found = example["guess"] + network(
        example["given"], example["wanted"], network.kernels(example)
    )
    return {"error": (found - example["truth"])[:, example["mask"]].abs().mean()}
