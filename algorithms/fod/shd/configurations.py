"""The named sizes of SHD, its losses and its files. Nothing heavy is imported."""

from dataclasses import dataclass
from pathlib import Path

from ...learning.schedule import Schedule
from ...learning.weights import ModelFormat


@dataclass(frozen=True)
class Architecture:
    """The size of an SHD network. ``widths`` are the features at each level of the U-Net.

    Each level halves the grid and ``nside``, the resolution of the HEALPix sphere.
    """

    widths: tuple[int, ...]
    nside: int
    #: The side of a training patch, in voxels.
    patch: int
    #: K, the number of Chebyshev polynomials.
    polynomials: int = 5
    #: The paper's blocks, with batch normalisation and joined skips, in place of residual layers.
    normalised: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "widths", tuple(self.widths))
        sizes = (*self.widths, self.nside, self.patch, self.polynomials)
        if not self.widths or not all(isinstance(size, int) and size > 0 for size in sizes):
            raise ValueError("sizes must be positive whole numbers")
        if self.nside not in (4, 8, 16) or self.nside % self.stride or self.patch % self.stride:
            raise ValueError("the sphere and the patch must halve at each level")

    @property
    def stride(self) -> int:
        """The number of voxels that each side of an input must be a multiple of."""
        return 2 ** (len(self.widths) - 1)


@dataclass(frozen=True)
class LossWeights:
    """The weights of SHD's penalties on negative FODs, lack of sparsity and total variation.

    They are the λ of Elaldi 2024, Eq. 4, and default to that paper's values.
    """

    negativity: float = 0.1
    sparsity: float = 5e-5
    variation: float = 0.5


@dataclass(frozen=True)
class Configuration:
    """How SHD is trained: a network, its losses and its schedule.

    With ``input_directions``, the network sees only that number of directions from a real scan's
    lowest shell, and must explain the other volumes.
    """

    architecture: Architecture
    losses: LossWeights
    schedule: Schedule
    input_directions: int | None = None
    total_variation: bool = True
    #: Weights to go on from, whose architecture then holds.
    start: Path | None = None


#: ``paper`` follows Elaldi et al., with the learning rate and K of their code, and a warm-up.
#: ``compact`` was chosen by hand, to train on a CPU, and its losses' weights on the ISBI phantom.
CONFIGURATIONS = {
    "compact": Configuration(
        Architecture((8, 16), nside=4, patch=8),
        LossWeights(negativity=0.01, sparsity=5e-6, variation=1.5),
        Schedule(3500, 2, 8e-3, decay=0.8, optimiser="muon"),
    ),
    "paper": Configuration(
        Architecture((32, 64, 128, 256), nside=8, patch=16, normalised=True),
        LossWeights(),
        Schedule(50_000, 16, 1.7e-3, warm_up=0.002, decay=0.4, betas=(0.9, 0.999)),
    ),
}

#: Version 2 may have batch normalisation.
FORMAT = ModelFormat("shd", 2, Architecture)
#: How the shipped weights are adapted to one scan, if that is asked for. Chosen by hand.
ADAPTATION = Schedule(40, 2, 1e-4, warm_up=0.1, decay=0.5)


def shipped_weights(total_variation: bool) -> Path:
    """The path of the SHD weights in the package, trained with or without total variation."""
    return FORMAT.shipped.with_stem("shd-tv") if total_variation else FORMAT.shipped
