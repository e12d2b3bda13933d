"""Weight files, and the networks that they hold. Reading one does not import PyTorch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..errors import InputError
from ..io.array_files import read_labelled, write_arrays

if TYPE_CHECKING:
    from torch import Tensor, nn

Network = TypeVar("Network", bound="nn.Module")

_FITTED = Path(__file__).parents[1] / "fitted"
_REMEDY = "Use a file from this version's ulfdmri-tool train"


@dataclass(frozen=True, eq=False)
class Weights:
    """A network's weights as named arrays, with whatever else its model needs to know.

    Those ``details`` are JSON values. ``label`` names the model and the version of its format,
    such as ``ulfdmri diffsr 1``.
    """

    label: str
    arrays: Mapping[str, np.ndarray]
    details: Mapping[str, Any]

    @classmethod
    def of(cls, label: str, state: Mapping[str, "Tensor"], **details: Any) -> "Weights":
        """The weights of a PyTorch ``state_dict`` on any device, copied to NumPy arrays."""
        arrays = {name: value.detach().cpu().numpy().copy() for name, value in state.items()}
        return cls(label, arrays, details)

    @property
    def version(self) -> int:
        """The version of the weight file's format, which is the last word of the label."""
        return int(self.label.split()[-1])

    def save(self, path: Path) -> None:
        """Write a safetensors file, with the label and the details in its header."""
        write_arrays(path, self.label, self.arrays, **self.details)


def read_weights(path: Path, label: str, remedy: str = _REMEDY) -> Weights:
    """Read a weight file of the format ``label``, or of an earlier version of that format.

    Any other file raises `InputError`, with ``remedy`` as its advice.
    """
    return Weights(*read_labelled(path, label, remedy))


@dataclass(frozen=True)
class ModelFormat:
    """The format of one model's weight files, which finds, reads and loads them.

    ``architecture`` is the dataclass of sizes that the model's network is built from.
    """

    name: str
    version: int
    architecture: Callable[..., Any]

    @property
    def label(self) -> str:
        """The format's name in a file's header, such as ``ulfdmri diffsr 1``."""
        return f"ulfdmri {self.name} {self.version}"

    @property
    def shipped(self) -> Path:
        """The path of the weights that come with the package."""
        return _FITTED / f"{self.name}.safetensors"

    def is_large(self, path: Path) -> bool:
        """Whether a weight file is more than ten times the size of the model's shipped one."""
        return path.stat().st_size > 10 * self.shipped.stat().st_size

    def read(self, path: Path) -> tuple[Weights, Any]:
        """Read a weight file's weights, and the architecture of the network that they fit.

        Raises `InputError` if the file is not of this model.
        """
        weights = read_weights(path, self.label)
        try:
            return weights, self.architecture(**weights.details["architecture"])
        except (KeyError, TypeError, ValueError):
            raise InputError(path, "it does not describe its network", "Train it again") from None

    def load(
        self, build: Callable[[Any], Network], path: Path | None = None
    ) -> tuple[Network, Weights]:
        """The network in a weight file, by default the shipped one, and that file's `Weights`.

        ``build`` makes the network from the file's architecture.
        """
        path = path or self.shipped
        weights, architecture = self.read(path)
        return restore(lambda: build(architecture), weights, path), weights


def restore(build: Callable[[], Network], weights: Weights, path: Path) -> Network:
    """The network that ``build`` makes, with these weights, in float32 and ready to infer.

    Parameters take no memory until they are known to fit. Buffers that are not saved must
    come from ``torch.from_numpy``.
    """
    import torch

    try:
        # The meta device takes seconds to load, which a shipped file need not pay.
        with torch.device("cpu" if path.parent == _FITTED else "meta"):
            network = build()
        state = {name: torch.tensor(array) for name, array in weights.arrays.items()}
        network.load_state_dict(state, assign=True)
    except RuntimeError:
        raise InputError(path, "its arrays do not fit its network", _REMEDY) from None
    return network.float().eval()
