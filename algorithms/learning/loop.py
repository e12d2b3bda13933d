"""The training loop that every network uses."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import ProcessingError
from ..numerics.threads import thread_count
from .checkpoints import Checkpoint, History
from .devices import choose_device
from .optimisers import make_optimisers, running_mean
from .schedule import Schedule

Network = TypeVar("Network", bound=nn.Module)
Example = Mapping[str, np.ndarray]
Batch = dict[str, Tensor]
#: A network is dead once its gradient's norm has been below this share of its loss for this many
#: steps. Chosen by hand.
_DEAD_SLOPE, _DEAD_STEPS = 1e-8, 10
#: A run's time is forecast from this many examples, or as many as take this long. Chosen by hand.
_TRIALS, _TRIAL_SECONDS = 6, 5.0


@dataclass(frozen=True)
class Task:
    """What a network is to learn: its training examples, losses and validation examples.

    ``draw`` makes one example from its generator alone. A batch stacks examples on a new first
    axis, but unless the task ``stacks``, they are taken one by one and may differ in shape.
    ``losses`` gives weighted terms by name, whose sum is minimised. It runs under autocast, so it
    should cast to float32 whatever needs it. ``recipe`` describes the data and the network.
    """

    draw: Callable[[np.random.Generator], Example]
    losses: Callable[[Any, Batch], Mapping[str, Tensor]]
    validation: Sequence[Example] = ()
    recipe: Mapping[str, Any] = field(default_factory=dict)
    stacks: bool = True


@dataclass(frozen=True)
class Run:
    """How a training run is carried out: its seed, device, precision and callbacks.

    Every ``interval`` steps the loop validates and writes the ``checkpoint``. ``progress`` is
    called after each step with the steps done, the steps in all, and any new row of the history.
    ``forecast`` is told before the first step how many seconds the rest will take.
    """

    seed: int = 0
    device: str = "auto"
    precision: str = "auto"
    checkpoint: Path | None = None
    interval: int = 250
    progress: Callable[[int, int, Mapping[str, float]], None] = lambda done, total, row: None
    forecast: Callable[[float], None] | None = None


def seeded(build: Callable[[], Network], seed: int) -> Network:
    """A new network whose first weights depend on the seed alone."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return build()


def train(network: nn.Module, task: Task, schedule: Schedule, run: Run) -> History:
    """Train a network in place, from the checkpoint if there is one, and return the history.

    Each row of the history has the ``step``, the mean ``training`` loss since the row before, and
    the ``validation`` loss with its terms. The first row is that of the untrained network.
    """
    device = choose_device(run.device)
    autocast = torch.autocast(device.type, torch.bfloat16, _uses_bfloat16(run.precision, device))
    optimisers = make_optimisers(network.to(device), schedule)
    recipe = {**task.recipe, **asdict(schedule), "seed": run.seed}
    average = running_mean(network) if schedule.average else None
    kept = average.module if average else network
    checkpoint = run.checkpoint and Checkpoint(
        run.checkpoint, recipe, network, optimisers, average
    )
    history = checkpoint.resume() if checkpoint else []
    if run.forecast:
        left = schedule.steps - (int(history[-1]["step"]) if history else 0)
        drawing, forward, backward = _example_seconds(network, task, device, autocast)
        validations = math.ceil(left / run.interval) + (not history)
        run.forecast(
            left * schedule.batch_size * (drawing + forward + backward)
            + validations * len(task.validation) * forward
        )
    history = history or [{"step": 0, **validate(network, task, device)}]
    start = int(history[-1]["step"])
    recent = []
    flat_steps = 0
    run.progress(start, schedule.steps, history[-1])

    for done, examples in enumerate(_batches(task, schedule, run.seed, start, device), start + 1):
        network.train().zero_grad()
        batches = _on_device(examples, task, device)
        mean = 0.0
        for batch in batches:
            with autocast:
                loss = torch.stack([*task.losses(network, batch).values()]).sum() / len(batches)
            loss.backward()
            mean += loss.item()
        slope = nn.utils.clip_grad_norm_(network.parameters(), schedule.gradient_limit)
        flat_steps = flat_steps + 1 if slope < _DEAD_SLOPE * abs(mean) else 0
        if flat_steps == _DEAD_STEPS:
            raise ProcessingError(
                f"The network has died: up to step {done}, {_DEAD_STEPS} batches in a row gave no "
                f"gradient, though the loss is {mean:.3g}. Lower the learning rate, and start "
                "anew."
            )
        if not slope.isfinite():
            raise ProcessingError(f"Training diverged at step {done}. Lower the learning rate.")
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = schedule.rate(done - 1)
            optimiser.step()
        if average:
            average.update_parameters(network)
        recent.append(mean)

        row: dict[str, float] = {}
        if done % run.interval == 0 or done == schedule.steps:
            row = {"step": done, "training": float(np.mean(recent))}
            row |= validate(kept, task, device)
            history.append(row)
            recent.clear()
            if checkpoint:
                checkpoint.save(history)
        run.progress(done, schedule.steps, row)
    network.eval().load_state_dict(kept.state_dict())
    return history


@torch.no_grad()
def validate(network: nn.Module, task: Task, device: torch.device) -> dict[str, float]:
    """The network's mean losses on the task's validation examples, in float32 as at inference.

    Each term is given by name, and their sum as ``validation``. Without examples it is empty.
    """
    if not task.validation:
        return {}
    network.eval()
    rows = [task.losses(network, *_on_device([each], task, device)) for each in task.validation]
    terms = {name: float(np.mean([row[name].item() for row in rows])) for name in rows[0]}
    return {"validation": sum(terms.values()), **terms}


def _example_seconds(
    network: nn.Module, task: Task, device: torch.device, autocast: torch.autocast
) -> np.ndarray:
    """The seconds (3,) to draw one example, to pass it forward, and to pass it backward.

    Nothing is learned. Quick examples are timed again, since the first also sets the libraries up.
    """
    trials: list[np.ndarray] = []
    while len(trials) < _TRIALS and np.sum(trials[1:] or trials) < _TRIAL_SECONDS:
        times = [time.perf_counter()]
        (batch,) = _on_device([task.draw(np.random.default_rng(len(trials)))], task, device)
        times.append(time.perf_counter())
        with autocast:
            loss = torch.stack([*task.losses(network.eval(), batch).values()]).sum()
        # A GPU has finished only when a value is fetched from it.
        loss.item()
        times.append(time.perf_counter())
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), math.inf).item()
        trials.append(np.diff([*times, time.perf_counter()]))
    network.zero_grad()
    return np.mean(trials[1:] or trials, axis=0)


def _batches(
    task: Task, schedule: Schedule, seed: int, start: int, device: torch.device
) -> Iterator[list[Example]]:
    """Yield the examples of each training step, from step ``start`` on.

    Each step has its own generator, so neither resuming nor threads change what it sees.
    """

    def draw(step: int) -> list[Example]:
        generators = np.random.default_rng([seed, step]).spawn(schedule.batch_size)
        return [task.draw(rng) for rng in generators]

    steps = range(start, schedule.steps)
    if device.type == "cpu":
        yield from map(draw, steps)
        return
    # A GPU leaves the cores free to work ahead.
    with ThreadPoolExecutor(thread_count()) as pool:
        waiting: deque[Future[list[Example]]] = deque()
        for step in steps:
            waiting.append(pool.submit(draw, step))
            if len(waiting) > thread_count():
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


def _on_device(examples: Sequence[Example], task: Task, device: torch.device) -> list[Batch]:
    if task.stacks:
        examples = [{name: np.stack([each[name] for each in examples]) for name in examples[0]}]
    return [
        {name: torch.as_tensor(array, device=device) for name, array in example.items()}
        for example in examples
    ]


def _uses_bfloat16(precision: str, device: torch.device) -> bool:
    """Whether training runs in bfloat16, for a requested precision on a device.

    ``auto`` takes it only where the hardware has it: emulation is slower than float32.
    """
    if precision != "auto":
        return precision == "bfloat16"
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.cpu._is_avx512_bf16_supported()
