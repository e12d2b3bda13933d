"""The residual network, from the input's directions to a correction at the target's."""

from math import radians

import torch
from torch import Tensor, nn

from ...learning.loop import Batch
from .configurations import Architecture, Stage
from .inputs import GIVEN_CHANNELS, WANTED_CHANNELS
from .layers import B_SCALE, Kernel, Pairs, PCConv

Kernels = dict[nn.Module, Kernel]


class Block(nn.Module):
    """A PCCNN block: a pointwise and a 3×3×3 convolution side by side, without an activation.

    Both also convolve over gradient directions. ``inputs`` counts the input channels, and
    ``context`` the coordinates, such as b-values, that all of a kernel's weights share.
    """

    def __init__(self, inputs: int, stage: Stage, context: int) -> None:
        super().__init__()
        self.branches = nn.ModuleList(
            PCConv((inputs, outputs), spatial, context, stage.widths, stage.frequencies)
            for spatial, outputs in ((False, stage.pointwise), (True, stage.spatial))
            if outputs
        )

    def forward(self, image: Tensor, kernels: Kernels) -> Tensor:
        """Convolve features (inputs, N, X, Y, Z) at N directions into (outputs, M, X, Y, Z) at M.

        ``kernels`` holds each branch's weights, and the branches' channels are concatenated.
        """
        return torch.cat([branch(image, kernels[branch]) for branch in self.branches])


class PCCNN(nn.Module):
    """The PCCNN network for angular upsampling (Lyon 2023).

    It corrects the signal that spherical harmonics predict at the target directions. Untrained, it
    returns no correction.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        encoder, middle, decoder = architecture.encoder, architecture.middle, architecture.decoder
        context = 1 + ("bv" in architecture.variant) + 3 * ("sp" in architecture.variant)

        def pointwise(inputs: int, outputs: int, like: Stage) -> Block:
            return Block(inputs, Stage(1, outputs, 0, like.widths, like.frequencies), context)

        def blocks(stage: Stage, count: int) -> list[Block]:
            return [Block(stage.channels, stage, context) for _ in range(count)]

        self.stem = pointwise(GIVEN_CHANNELS, encoder.channels, encoder)
        self.encoder = nn.ModuleList(
            blocks(encoder, encoder.blocks) + blocks(middle, middle.blocks)
        )
        self.move = Block(middle.channels, decoder, context)
        self.hint = nn.Linear(WANTED_CHANNELS, decoder.channels, bias=False)
        self.decoder = nn.ModuleList(blocks(decoder, decoder.blocks - 1))
        self.head = pointwise(decoder.channels, architecture.head, decoder)
        self.last = nn.Parameter(torch.zeros(architecture.head))

    @property
    def uses_position(self) -> bool:
        """Whether the kernels depend on where in the brain the patch lies."""
        return "sp" in self.architecture.variant

    def kernels(self, tables: Batch) -> Kernels:
        """Each convolution layer's weights, for one pair of input and target shells.

        ``tables`` holds the unit ``given_directions`` (N, 3) and ``wanted_directions`` (M, 3), the
        two ``b_values`` in s/mm², and the patch's ``position`` (3,). The weights serve every
        patch, unless the network uses that position.
        """
        architecture = self.architecture
        given_b, wanted_b = tables["b_values"] / B_SCALE
        given, wanted = tables["given_directions"], tables["wanted_directions"]

        def pairs(outputs: Tensor, inputs: Tensor, b_values: tuple, neighbours: int) -> Pairs:
            shells = b_values if "bv" in architecture.variant else [b_values[0] - b_values[1]]
            context = torch.stack([*shells, *tables["position"][: 3 * self.uses_position]])
            return Pairs.of(outputs, inputs, context, neighbours, radians(architecture.reach))

        within = pairs(given, given, (given_b, given_b), architecture.neighbours)
        across = pairs(wanted, given, (given_b, wanted_b), architecture.neighbours)
        after = pairs(wanted, wanted, (wanted_b, wanted_b), architecture.target_neighbours)
        parts = {self.stem: within, self.encoder: within, self.move: across}
        return {
            layer: layer.kernel(its_pairs)
            for part, its_pairs in (parts | {self.decoder: after, self.head: after}).items()
            for layer in part.modules()
            if isinstance(layer, PCConv)
        }

    def forward(self, given: Tensor, wanted: Tensor, kernels: Kernels) -> Tensor:
        """The correction (M, X, Y, Z) to the interpolated signal at M target directions.

        It is a share of the input shell's median signal. ``given`` (6, N, X, Y, Z) and ``wanted``
        (5, M, X, Y, Z) are the features at the measured and the target directions, and ``kernels``
        holds each layer's weights for them.
        """
        rectify = torch.relu_ if self.architecture.rectified else lambda image: image
        image = rectify(self.stem(given, kernels))
        for block in self.encoder:
            image = image + block(image, kernels).relu_()
        image = rectify(self.move(image, kernels) + torch.tensordot(self.hint.weight, wanted, 1))
        for block in self.decoder:
            image = image + block(image, kernels).relu_()
        # Autocast does not cover tensordot, and the correction needs float32's precision.
        features = self.head(image, kernels).relu_().float()
        with torch.autocast(features.device.type, enabled=False):
            return torch.tensordot(self.last, features, 1) / 4
