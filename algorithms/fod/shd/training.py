"""Fitting SHD to a cohort or to one scan, and pretraining it on synthetic brains."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from ...dwi.gradients import Gradients
from ...dwi.scan import Scan
from ...errors import InputError
from ...learning.checkpoints import as_begun
from ...learning.cohorts import fixed_examples, members, trained
from ...learning.loop import Example, Run, Task, seeded
from ...learning.patches import random_patch
from ...learning.weights import Weights
from ...preprocess.mask import brain_mask
from ...simulate.brain import Compartments, varied_brain
from ...simulate.tangles import random_crossings
from ..options import FodOptions
from ..response import Response
from .configurations import CONFIGURATIONS, FORMAT, Configuration, shipped_weights
from .examples import real_example, synthetic_example
from .inputs import Signals
from .losses import losses
from .network import SHD
from .protocols import protocol_of, same_protocol

#: The share of synthetic examples that are tangles, and not parts of a brain. Chosen by hand.
_TANGLE_SHARE = 0.65
#: As many patches are validated on as hold this many voxels, but no fewer than this: each has its
#: own protocol, and what helps one may harm another. Chosen by hand.
_VALIDATION_VOXELS, _VALIDATION_PATCHES = 24 * 8**3, 8
#: Weights that are trained already go on at this share of the learning rate. Chosen by hand.
_FINE_TUNING_RATE = 0.03


@dataclass(frozen=True, eq=False)
class Head:
    """A subject to train SHD on: a real scan or a synthetic brain.

    ``voxels`` (V, 3) are the indices of the voxels that patches are centred on.
    """

    name: str
    content: Signals | Compartments
    voxels: np.ndarray


def real_heads(name: str, scan: Scan) -> list[Head]:
    """A scan as a list of one SHD training subject, brain-masked and normalised.

    Raises `InputError` unless the scan has 6 well spread directions.
    """
    if not scan.gradients.determines_tensor:
        raise InputError(name, "it lacks 6 well spread directions", "Exclude it from training")
    mask = brain_mask(scan)
    return [Head(name, Signals.of(scan, mask, FodOptions()), np.argwhere(mask))]


def synthetic_head(seed: int) -> Head:
    """A random synthetic brain to train SHD on, whose patches are centred on white matter."""
    brain = varied_brain(seed)
    return Head(f"synthetic-{seed}", brain.compartments(), np.argwhere(brain.anatomy.white > 0.3))


def fit(
    real: Sequence[Head],
    synthetic: Sequence[Head],
    held_out: Sequence[Head],
    configuration: Configuration,
    run: Run,
) -> Weights:
    """Train SHD on real and synthetic subjects, validate on ``held_out``, and give its weights.

    Training goes on from ``configuration.start`` if that is set. Otherwise, with real scans, the
    compact network starts from the shipped weights.
    """
    architecture = as_begun(configuration.architecture, run.checkpoint)
    schedule = configuration.schedule
    pretrained = bool(real) and architecture == CONFIGURATIONS["compact"].architecture
    if configuration.start:
        network = FORMAT.load(SHD, configuration.start)[0]
        architecture = network.architecture
    elif pretrained:
        network = FORMAT.load(SHD, shipped_weights(configuration.total_variation))[0]
        schedule = replace(schedule, learning_rate=_FINE_TUNING_RATE * schedule.learning_rate)
    else:
        network = seeded(partial(SHD, architecture), run.seed)
    real, cohorts = _with_cohort_responses(real, configuration.input_directions)
    task = task_of([*real, *synthetic], network, configuration)
    validation = fixed_examples(
        held_out,
        lambda head, rng: task_of([head], network, configuration).draw(rng),
        max(_VALIDATION_VOXELS // architecture.patch**3, _VALIDATION_PATCHES),
    )
    recipe = {
        **asdict(replace(configuration, architecture=architecture, schedule=schedule)),
        **members([*real, *synthetic], held_out),
        "protocols": cohorts,
        "pretrained": pretrained,
        "start": configuration.start.name if configuration.start else False,
    }
    task = replace(task, validation=validation, recipe=recipe)
    untrained = (
        seeded(partial(SHD, architecture), 0) if pretrained or configuration.start else None
    )
    return trained(FORMAT, network, task, schedule, run, untrained)


def task_of(heads: Sequence[Head], network: SHD, configuration: Configuration) -> Task:
    """SHD's training task: its losses on random patches, with all subjects equally likely."""
    side, vertices = network.architecture.patch, network.sphere.vertices

    def draw(rng: np.random.Generator) -> Example:
        head = heads[int(rng.integers(len(heads)))]
        if isinstance(head.content, Signals):
            patch = head.content.within(
                random_patch(head.voxels, head.content.data.shape, side, rng)
            )
            return real_example(patch, vertices, rng, configuration.input_directions)
        if rng.random() < _TANGLE_SHARE:
            return synthetic_example(random_crossings(side, rng), vertices, rng)
        box = random_patch(head.voxels, head.content.cells.shape, side, rng)
        return synthetic_example(head.content.within(box), vertices, rng)

    weights = configuration.losses
    weights = weights if configuration.total_variation else replace(weights, variation=0)
    return Task(draw, partial(losses, weights=weights), stacks=False)


def _with_cohort_responses(
    heads: Sequence[Head], seen: int | None
) -> tuple[list[Head], list[dict]]:
    """The real subjects, each with the mean tissue responses of those that share its protocol.

    Also returns each protocol's ``shells`` and ``responses``, for the weight file. ``seen``, if
    given, is how many directions of the lowest shell the network sees, and only those are listed.
    """
    groups: list[list[tuple[Head, Signals]]] = []
    for head in heads:
        assert isinstance(head.content, Signals)
        _check_directions(head.name, head.content.gradients, seen)
        own = protocol_of(head.content.gradients)
        alike = [g for g in groups if same_protocol(protocol_of(g[0][1].gradients), own)]
        if alike:
            alike[0].append((head, head.content))
        else:
            groups.append([(head, head.content)])
    shared, described = [], []
    for group in groups:
        first = group[0][1]
        bvals = np.array(list(first.gradients.shells), float)
        responses = {
            tissue: Response.mean_of([signals.responses[tissue] for _, signals in group], bvals)
            for tissue in first.responses
        }
        shared += [replace(h, content=replace(s, responses=responses)) for h, s in group]
        shells = [[round(bvals[0]), seen]] if seen else protocol_of(first.gradients)
        arrays = {name: np.stack([*vars(r).values()]).tolist() for name, r in responses.items()}
        described.append({"shells": shells, "responses": arrays})
    return shared, described


def _check_directions(name: str, gradients: Gradients, seen: int | None) -> None:
    lowest = len(next(iter(gradients.shells.values())))
    if seen and (seen > lowest or seen >= np.sum(~gradients.is_b0)):
        cause = f"with {lowest} directions on its lowest shell, it is no denser than the input"
        raise InputError(name, cause, "Lower --input-directions, or exclude it")
