"""The whole state of a training run, from which it goes on as if it had never stopped."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn

from ..errors import InputError
from ..io.array_files import write_arrays
from .schedule import Schedule
from .weights import read_weights

History = list[dict[str, float]]
Architecture = TypeVar("Architecture")

_FORMAT = "ulfdmri checkpoint 1"
_REMEDY = "Repeat the command that made it, or delete it to start again"


@dataclass(frozen=True)
class Checkpoint:
    """The file at ``path`` that holds a training run's network, optimisers and history.

    ``recipe`` holds, as JSON values, all that must stay the same for a run to resume.
    """

    path: Path
    recipe: Mapping[str, Any]
    network: nn.Module
    optimisers: Sequence[torch.optim.Optimizer]
    #: The running mean of the network's weights, if the schedule keeps one.
    average: nn.Module | None = None

    def save(self, history: History) -> None:
        """Write the network, its optimisers' state, the recipe and the history to ``path``."""
        state: dict[str, torch.Tensor] = {}
        for prefix, module in self._modules.items():
            state |= module.state_dict(prefix=prefix)
        for number, optimiser in enumerate(self.optimisers):
            for index, moments in optimiser.state_dict()["state"].items():
                state |= {f"{number}/{index}/{name}": value for name, value in moments.items()}
        # These are views: a copy of a large network's state takes gigabytes.
        arrays = {name: value.detach().cpu().numpy() for name, value in state.items()}
        write_arrays(self.path, _FORMAT, arrays, recipe=self.recipe, history=history)

    def resume(self) -> History:
        """Load the saved state into the network and its optimisers, and return the history.

        The history is empty if there is no file.
        """
        if not self.path.exists():
            return []
        saved = read_weights(self.path, _FORMAT, _REMEDY)
        before, now = map(_settings, (saved.details["recipe"], self.recipe))
        if changed := sorted(key for key in before | now if before.get(key) != now.get(key)):
            raise InputError(self.path, f"its run had another {', '.join(changed)}", _REMEDY)

        def below(prefix: str) -> dict[str, torch.Tensor]:
            names = (name for name in saved.arrays if name.startswith(prefix))
            return {
                name.removeprefix(prefix): torch.from_numpy(saved.arrays[name]) for name in names
            }

        for prefix, module in self._modules.items():
            module.load_state_dict(below(prefix))
        for number, optimiser in enumerate(self.optimisers):
            state: dict[int, dict[str, torch.Tensor]] = {}
            for key, value in below(f"{number}/").items():
                index, name = key.split("/")
                state.setdefault(int(index), {})[name] = value
            optimiser.load_state_dict({**optimiser.state_dict(), "state": state})
        return list(saved.details["history"])

    @property
    def _modules(self) -> dict[str, nn.Module]:
        return {"network/": self.network} | ({"average/": self.average} if self.average else {})


def as_begun(architecture: Architecture, path: Path | None) -> Architecture:
    """The network architecture to train with: ``architecture``, unless an old run is resumed.

    A checkpoint at ``path`` whose architecture lacks some of today's fields was begun by an
    earlier release, and its own architecture is returned.
    """
    if not (path and path.exists()):
        return architecture
    saved = read_weights(path, _FORMAT, _REMEDY).details["recipe"].get("architecture", {})
    is_earlier = saved and set(saved) < set(vars(architecture))
    return type(architecture)(**saved) if is_earlier else architecture


def schedule_as_begun(schedule: Schedule, path: Path) -> Schedule:
    """The schedule with the warm-up and decay of the checkpoint at ``path``, if there is one.

    A run can then resume after a release has changed those two.
    """
    if not path.exists():
        return schedule
    saved = read_weights(path, _FORMAT, _REMEDY).details["recipe"]
    return replace(schedule, **{name: saved[name] for name in ("warm_up", "decay")})


def _settings(recipe: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a training recipe that must match for a checkpoint to resume.

    Estimated responses and loss weights, which a later release may change, are left out, as are
    switches that are off.
    """

    def chosen(entries: dict[str, Any]) -> dict[str, Any]:
        # What is switched off is as it was before there was a switch.
        return {
            key: value
            for key, value in entries.items()
            if key not in ("responses", "losses") and value is not False
        }

    return json.loads(json.dumps(recipe), object_hook=chosen)
