"""The named sizes of PCCNN, and its weight files. Nothing heavy is imported."""

from dataclasses import dataclass

from ...learning.schedule import Schedule
from ...learning.weights import ModelFormat

#: ``bv`` gives the kernels both b-values, where ``plain`` gives their difference. ``sp`` adds the
#: patch's position in the brain.
VARIANTS = ("plain", "bv", "sp", "bv-sp")
#: The b-values in s/mm² of synthetic inputs and targets. Chosen by hand.
B_VALUES = (600.0, 3200.0)


@dataclass(frozen=True)
class Stage:
    """The sizes of one stage of PCCNN, which is a run of ``blocks`` residual blocks.

    Each block has ``pointwise`` and ``spatial`` (3×3×3) channels side by side. The hypernetworks
    that give their kernels have two hidden ``widths``, and see each coordinate at ``frequencies``
    Fourier frequencies.
    """

    blocks: int
    pointwise: int
    spatial: int
    widths: tuple[int, int]
    frequencies: int

    @property
    def channels(self) -> int:
        """The number of channels that each block of the stage takes and gives."""
        return self.pointwise + self.spatial


@dataclass(frozen=True)
class Architecture:
    """The stages and sizes of a PCCNN network.

    The ``encoder`` and ``middle`` work on the input's directions, the rest on the target's.
    """

    encoder: Stage
    middle: Stage
    decoder: Stage
    head: int
    #: The side of a training patch, in voxels.
    patch: int = 10
    #: k_q: how many of the nearest input directions, and target directions, a kernel takes.
    neighbours: int = 20
    target_neighbours: int = 20
    #: d_max in degrees: directions further apart than this are masked out.
    reach: float = 90.0
    variant: str = "bv"
    #: As in the paper, the stem and the block that moves to the target directions end in a ReLU.
    rectified: bool = False

    def __post_init__(self) -> None:
        # A weight file holds the stages as mappings.
        for name in ("encoder", "middle", "decoder"):
            if not isinstance(stage := getattr(self, name), Stage):
                object.__setattr__(self, name, Stage(**stage | {"widths": tuple(stage["widths"])}))
        if self.variant not in VARIANTS or self.middle.channels != self.encoder.channels:
            raise ValueError("the variant is unknown, or the middle does not fit the encoder")


@dataclass(frozen=True)
class Configuration:
    """How PCCNN is trained: the architecture and schedule of one ``--config``.

    ``variant`` replaces the architecture's, and says whether the kernels see both b-values
    (``bv``) and the patch's position (``sp``).
    """

    architecture: Architecture
    schedule: Schedule
    variant: str = "bv"


#: ``paper`` follows Lyon et al., with the sizes of their code. ``compact`` was chosen by hand, to
#: train on a CPU.
CONFIGURATIONS = {
    "compact": Configuration(
        Architecture(
            Stage(2, 12, 12, (32, 32), 3),
            Stage(1, 24, 0, (32, 32), 3),
            Stage(3, 12, 12, (32, 32), 3),
            head=24,
            patch=12,
            target_neighbours=1,
        ),
        Schedule(9000, 2, 4e-3, decay=0.8, optimiser="muon"),
    ),
    "paper": Configuration(
        Architecture(
            Stage(3, 128, 128, (128, 32), 5),
            Stage(1, 256, 0, (32, 256), 15),
            Stage(5, 128, 32, (16, 16), 15),
            head=64,
            rectified=True,
        ),
        Schedule(200_000, 16, 1e-3, warm_up=0.0, decay=0.0, weight_decay=0.01),
    ),
}

#: Version 2 may be ``rectified``.
FORMAT = ModelFormat("pccnn", 2, Architecture)
