"""What is expected of an adult brain at each point of the template, and its file."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

from ..dwi.grids import Grid, unmask
from ..errors import InputError
from ..io.array_files import read_arrays, write_arrays

SHIPPED = Path(__file__).parents[1] / "fitted" / "atlas.safetensors"
#: The order of the last axis of every per-tissue array.
WHITE, GREY, FLUID = range(3)
#: Version 1 has no bundles, and version 2 no pattern of diffusivity.
_FORMAT = "ulfdmri atlas 3"
_MAPS = ("tissues", "alpha", "beta", "direction", "concentration")
_OPTIONAL = "diffusivity"
_BUNDLE = "bundle/"
#: At this Watson concentration, the mean of many axes has about half the anisotropy of one.
_HALF_ALIGNED = 3.5


@dataclass(frozen=True, eq=False)
class BundleMap:
    """A tract's population map: ``points`` (P, 3) in world RAS+ mm, with a relative ``density``.

    ``density`` (P,) is that of the streamlines, and ``trunk`` (P,) that of their parts between the
    two end regions. ``positions`` (P,) run along that trunk from 0 to 1.
    """

    points: np.ndarray
    density: np.ndarray
    trunk: np.ndarray
    positions: np.ndarray

    @property
    def name(self) -> str:
        """A name from the map's checksum, such as ``map-1a2b3c4d``, which tells maps apart."""
        return f"map-{zlib.crc32(self.as_table().tobytes()):08x}"

    def as_table(self, dtype: type = np.float16) -> np.ndarray:
        """The map as a table (P, 6): x, y, z in RAS+ mm, density, trunk density and position.

        The default, float16, holds a point of the template to 0.04 mm.
        """
        return np.column_stack(list(vars(self).values())).astype(dtype)

    @classmethod
    def from_table(cls, table: np.ndarray) -> "BundleMap":
        """A tract's population map, from a table (P, 6) with a row for each point.

        The columns are x, y, z in RAS+ mm, density, trunk density and position along the trunk.
        """
        x, y, z, density, trunk, positions = table.astype(float).T
        return cls(np.column_stack([x, y, z]), density, trunk, positions)


@dataclass(frozen=True, eq=False)
class Atlas:
    """Priors on tissue, FA and direction in the template's world, for a scan of 3.5 mm voxels.

    ``tissues`` (X, Y, Z, 3) sum to the probability of being inside the brain. In each tissue,
    FA ~ Beta(``alpha``, ``beta``), both (X, Y, Z, 3). The principal direction v has the Watson
    density ∝ exp(``concentration`` · FA · (``direction`` · v)²), with ``direction`` (X, Y, Z, 3)
    in RAS+. All maps are zero where there is no brain. ``bundles`` are the population maps, by the
    digest of the definition that each was tracked with. ``diffusivity`` (X, Y, Z) is the smooth
    share by which tissue's MD departs from that of its class.
    """

    grid: Grid
    tissues: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    direction: np.ndarray
    concentration: np.ndarray
    bundles: Mapping[str, BundleMap] = field(default_factory=dict)
    diffusivity: np.ndarray | None = None

    @property
    def brain(self) -> np.ndarray:
        """The probability (X, Y, Z) of being inside the brain."""
        return self.tissues.sum(axis=-1)

    @property
    def fa(self) -> np.ndarray:
        """The expected FA (X, Y, Z), which fades to zero with the brain."""
        means = self.alpha / np.maximum(self.alpha + self.beta, 1e-6)
        return np.sum(self.tissues * means, axis=-1)

    @property
    def anisotropy(self) -> np.ndarray:
        """The expected anisotropy (X, Y, Z) of the population's mean tensor.

        It is FA·κ / (κ + 3.5) for the Watson concentration κ, so it is low where directions vary.
        """
        kappa = self.concentration * self.fa
        return self.fa * kappa / (kappa + _HALF_ALIGNED)

    def save(self, path: Path) -> None:
        """Write the atlas to a safetensors file: its maps within the brain, and its bundle maps.

        The maps are stored as float16.
        """
        support = self.brain > 0
        images = {name: getattr(self, name) for name in (*_MAPS, _OPTIONAL)}
        maps = {
            name: image[support].astype(np.float16)
            for name, image in images.items()
            if image is not None
        }
        maps |= {_BUNDLE + digest: bundle.as_table() for digest, bundle in self.bundles.items()}
        write_arrays(path, _FORMAT, {**maps, "support": support, "affine": self.grid.affine})


def load_atlas(path: Path | None = None) -> Atlas:
    """Read an atlas that ``build-atlas`` wrote, or the shipped one if there is no ``path``."""
    if path is None:
        return _shipped()
    arrays, _ = read_arrays(path, _FORMAT, "Make the atlas with this version's build-atlas")
    try:
        support = arrays["support"]
        names = (*_MAPS, *arrays.keys() & {_OPTIONAL})
        maps = {name: unmask(arrays[name].astype(np.float32), support) for name in names}
        bundles = {
            name.removeprefix(_BUNDLE): BundleMap.from_table(table)
            for name, table in arrays.items()
            if name.startswith(_BUNDLE)
        }
        return Atlas(Grid(support.shape, arrays["affine"]), **maps, bundles=bundles)
    except (KeyError, IndexError, ValueError):
        raise InputError(path, "its maps are incomplete", "Run build-atlas again") from None


@cache
def _shipped() -> Atlas:
    return load_atlas(SHIPPED)
