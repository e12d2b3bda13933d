"""What is expected of an adult brain at each point of the template, and its file."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from ..dwi.grids import Grid, unmask
from ..errors import InputError
from ..io.array_files import read_arrays, write_arrays

SHIPPED = Path(__file__).parents[1] / "fitted" / "atlas.safetensors"
#: The order of the last axis of every per-tissue array.
WHITE, GREY, FLUID = range(3)
_FORMAT = "ulfdmri atlas 1"
_MAPS = ("tissues", "alpha", "beta", "direction", "concentration")


@dataclass(frozen=True, eq=False)
class Atlas:
    """Priors on a grid of the template's world space, for a scan of 3.5 mm voxels.

    ``tissues`` (X, Y, Z, 3) sum to the probability of being inside the brain. In each tissue,
    FA ~ Beta(``alpha``, ``beta``), both (X, Y, Z, 3). The principal direction v has the Watson
    density ∝ exp(``concentration`` · FA · (``direction`` · v)²), with ``direction`` (X, Y, Z, 3)
    in RAS+. All maps are zero where there is no brain.
    """

    grid: Grid
    tissues: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    direction: np.ndarray
    concentration: np.ndarray

    @property
    def brain(self) -> np.ndarray:
        """The probability (X, Y, Z) of being inside the brain."""
        return self.tissues.sum(axis=-1)

    @property
    def fa(self) -> np.ndarray:
        """The expected FA (X, Y, Z), which fades to zero with the brain."""
        means = self.alpha / np.maximum(self.alpha + self.beta, 1e-6)
        return np.sum(self.tissues * means, axis=-1)

    def save(self, path: Path) -> None:
        """Write the maps within the brain, in float16, for `load_atlas`."""
        support = self.brain > 0
        maps = {name: getattr(self, name)[support].astype(np.float16) for name in _MAPS}
        write_arrays(path, _FORMAT, {**maps, "support": support, "affine": self.grid.affine})


def load_atlas(path: Path | None = None) -> Atlas:
    """An atlas from ``build-atlas``, or the shipped one."""
    if path is None:
        return _shipped()
    arrays, _ = read_arrays(path, _FORMAT, "Make the atlas with this version's build-atlas")
    try:
        support = arrays["support"]
        maps = [unmask(arrays[name].astype(np.float32), support) for name in _MAPS]
        return Atlas(Grid(support.shape, arrays["affine"]), *maps)
    except (KeyError, IndexError, ValueError):
        raise InputError(path, "its maps are incomplete", "Run build-atlas again") from None


@cache
def _shipped() -> Atlas:
    return load_atlas(SHIPPED)
