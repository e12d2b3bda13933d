"""The named sizes of DiffSR, what it is trained for, and its files. Nothing heavy is imported."""

from dataclasses import dataclass
from pathlib import Path

from ...learning.schedule import Schedule
from ...learning.weights import ModelFormat


@dataclass(frozen=True)
class Architecture:
    """The size of a DiffSR network: the features at each U-Net level and at each graph vertex.

    The U-Net's coarsest level has ``tokens`` global tokens, with ``heads`` attention heads.
    """

    widths: tuple[int, ...]
    graph_features: int
    #: The side of a training patch, in acquired voxels.
    patch: int
    tokens: int = 8
    heads: int = 4

    def __post_init__(self) -> None:
        object.__setattr__(self, "widths", tuple(self.widths))
        sizes = (*self.widths, self.graph_features, self.patch, self.tokens, self.heads)
        if not self.widths or not all(isinstance(size, int) and size > 0 for size in sizes):
            raise ValueError("sizes must be positive whole numbers")
        if self.patch % self.stride or self.widths[-1] % self.heads:
            raise ValueError("the patch must halve at each level, and the heads share the width")

    @property
    def stride(self) -> int:
        """The number of voxels that each side of an input must be a multiple of."""
        return 2 ** (len(self.widths) - 1)


@dataclass(frozen=True)
class LossWeights:
    """The weight of each term of DiffSR's training loss.

    The first four are the terms of Olchanyi 2026, with that paper's weights. The others penalise
    errors in MD and FA, and a result that changes when the input is mirrored.
    """

    isotropic: float = 5.0
    anisotropic: float = 10.0
    angular: float = 1.0
    consistency: float = 2.5
    md: float = 0.0
    fa: float = 0.0
    mirror: float = 0.0


@dataclass(frozen=True)
class Configuration:
    """How DiffSR is trained: the architecture, loss weights and schedule of one ``--config``."""

    architecture: Architecture
    losses: LossWeights
    schedule: Schedule
    #: Weights to go on from, whose architecture then holds.
    start: Path | None = None


#: ``paper`` follows section 2.6 of Olchanyi et al. and their code. ``compact`` was chosen by hand,
#: to train on a CPU.
CONFIGURATIONS = {
    "compact": Configuration(
        Architecture((48, 64), graph_features=2, patch=16),
        LossWeights(
            isotropic=2.0,
            anisotropic=4.0,
            angular=3.0,
            consistency=10.0,
            md=6.0,
            fa=14.0,
            mirror=20.0,
        ),
        Schedule(5000, 2, 3e-3, decay=0.7, optimiser="muon", weight_decay=0.03),
    ),
    "paper": Configuration(
        Architecture((128, 256, 512, 1024), graph_features=16, patch=32),
        LossWeights(),
        Schedule(30_000, 4, 1e-4, warm_up=1 / 15, decay=0.0),
    ),
}

#: Version 3 is run once, and the earlier ones in four mirror images. Version 1 has never seen fat,
#: and is run as `legacy` says.
FORMAT = ModelFormat("diffsr", 3, Architecture)
