"""Training PCCNN on real scans, synthetic brains, or both."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from ...dwi.grids import bounding_box
from ...dwi.scan import Scan
from ...errors import InputError
from ...learning.checkpoints import as_begun
from ...learning.cohorts import fixed_examples, members, trained
from ...learning.loop import Batch, Example, Run, Task, seeded
from ...learning.patches import RasCrop, patch_position, random_patch
from ...learning.weights import Weights
from ...preprocess.mask import brain_mask
from ...simulate.brain import Compartments, varied_brain
from .configurations import FORMAT, Architecture, Configuration
from .examples import INPUTS, TARGETS, real_example, synthetic_example
from .network import PCCNN

#: The share of examples from synthetic brains, where there are real heads too. Chosen by hand.
SYNTHETIC_SHARE = 0.45
#: Chosen by hand.
_VALIDATION_EXAMPLES = 48


@dataclass(frozen=True, eq=False)
class Head:
    """A subject to train PCCNN on: a real scan or a synthetic brain.

    It is in RAS order, and cropped to the box of its brain ``mask`` (X, Y, Z).
    """

    name: str
    content: Scan | Compartments
    mask: np.ndarray

    @cached_property
    def voxels(self) -> np.ndarray:
        """The indices (V, 3) of the mask's voxels, which patches are centred on."""
        return np.argwhere(self.mask)

    def example(self, architecture: Architecture, rng: np.random.Generator) -> Example:
        """A PCCNN training example from a random patch of this subject, sized for the network."""
        box = random_patch(self.voxels, self.mask.shape, architecture.patch, rng)
        # Layers that mix target directions must see as many as they will in use.
        position = patch_position(box, self.mask.shape)
        targets = max(TARGETS, architecture.target_neighbours)
        if isinstance(self.content, Compartments):
            return synthetic_example(self.content.within(box), position, rng, targets)
        patch = self.content.with_data(self.content.data[box])
        return real_example(patch, self.mask[box], position, rng, targets)


def real_heads(name: str, scan: Scan) -> list[Head]:
    """A scan as a list of one PCCNN training subject, cropped to its brain and in RAS order.

    Raises `InputError` unless a shell has at least 7 directions.
    """
    if all(len(shell) <= INPUTS[0] for shell in scan.gradients.shells.values()):
        raise InputError(name, "no shell has 7 directions", "Exclude it from training")
    ras = RasCrop(scan.grid, brain_mask(scan))
    return [Head(name, scan.with_data(ras.crop(scan.data).copy()), ras.crop(ras.mask))]


def synthetic_head(seed: int) -> Head:
    """A random synthetic brain to train PCCNN on, cropped to its mask."""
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
    """Train a new PCCNN on the real and synthetic heads, and validate it on ``held_out``."""
    architecture = replace(configuration.architecture, variant=configuration.variant)
    architecture = as_begun(architecture, run.checkpoint)

    def draw(rng: np.random.Generator) -> Example:
        heads = (synthetic or real) if rng.random() < SYNTHETIC_SHARE else (real or synthetic)
        return heads[int(rng.integers(len(heads)))].example(architecture, rng)

    validation = fixed_examples(
        held_out, lambda head, rng: head.example(architecture, rng), _VALIDATION_EXAMPLES
    )
    recipe = {"architecture": asdict(architecture), **members([*real, *synthetic], held_out)}
    network = seeded(partial(PCCNN, architecture), run.seed)
    task = Task(draw, losses, validation, recipe, stacks=False)
    return trained(FORMAT, network, task, configuration.schedule, run)


def losses(network: PCCNN, example: Batch) -> dict[str, Tensor]:
    """PCCNN's training loss, ``error``: the mean absolute error of its predictions in the brain.

    It is a share of the input shell's median signal.
    """
    found = example["guess"] + network(
        example["given"], example["wanted"], network.kernels(example)
    )
    truth = example["truth"]
    return {"error": (found[: len(truth)] - truth)[:, example["mask"]].abs().mean()}
