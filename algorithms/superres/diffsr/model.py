"""DiffSR's weight files. Checking one does not import PyTorch."""

from pathlib import Path

from ...errors import InputError
from ...learning.weights import Weights, read_weights
from .configurations import Architecture

FORMAT = "ulfdmri diffsr 1"
SHIPPED = Path(__file__).parents[2] / "fitted" / "diffsr.safetensors"


def read_diffsr(path: Path) -> tuple[Weights, Architecture]:
    """The content of a file from ``train diffsr``. Raises `InputError` for any other."""
    weights = read_weights(path, FORMAT)
    try:
        return weights, Architecture(**weights.details["architecture"])
    except (KeyError, TypeError, ValueError):
        raise InputError(path, "it does not describe its network", "Train it again") from None
