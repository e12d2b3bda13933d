"""Predicting further directions of a whole scan with the PCCNN network."""

import numpy as np
import torch

from ...dwi.gradients import Gradients
from ...dwi.scan import Scan
from ...dwi.spheres import farthest_point_sampling
from ...errors import warn
from ...learning.devices import choose_device
from ...learning.patches import RasCrop, patch_position, tiles
from ...progress import report
from ..angular import assemble, is_on_shell
from ..methods import SuperresOptions
from .configurations import B_VALUES, FORMAT
from .inputs import Shell, filled_up
from .network import PCCNN

#: The values in one layer of a tile stay near this number. Chosen by hand, to bound the memory.
_TILE_VALUES = 3e7


def upsample(
    scan: Scan, mask: np.ndarray, table: Gradients, options: SuperresOptions | None = None
) -> Scan:
    """The volumes of ``table``, predicted by PCCNN on the scan's grid unless they were measured.

    The table's directions are in world RAS+. Beyond the mask (X, Y, Z), the volumes are
    interpolated with spherical harmonics, without the network.
    """
    options = options or SuperresOptions()
    network = FORMAT.load(PCCNN, options.weights)[0].to(choose_device(options.device))
    box = RasCrop(scan.grid, mask)

    def predict(source: Scan, target: Gradients) -> np.ndarray:
        _warn_if_extrapolating(source.gradients, target, shipped=options.weights is None)
        b0 = scan.mean_b0
        inside = box.crop(mask)
        shell = Shell.of(box.crop(source.data), box.crop(b0), source.gradients, inside)
        level = shell.level
        guess = Shell(source.data / level, b0 / level, source.gradients, level, 0).guess(target)
        guess += box.uncrop(corrections(network, shell, inside, target))
        return level * guess.clip(0)

    return assemble(scan, table, predict)


def corrections(network: PCCNN, shell: Shell, mask: np.ndarray, target: Gradients) -> np.ndarray:
    """PCCNN's corrections (X, Y, Z, M) to the harmonic interpolation of a shell at M gradients.

    They are shares of the shell's median signal, and zero beyond the mask (X, Y, Z).
    """
    result = np.zeros((*mask.shape, len(target)), np.float32)
    size = network.architecture.target_neighbours
    for group in target_groups(target.directions, size):
        found = _corrections(network, shell, mask, filled_up(target[group], size))
        result[..., group] = found[..., : len(group)]
    return result


def target_groups(axes: np.ndarray, size: int) -> list[np.ndarray]:
    """Split target directions (M, 3) into well spread groups that PCCNN predicts together.

    Each group holds ``size`` indices, as in training, but the last may be smaller. A ``size`` of 1
    means that the network does not mix its targets, and gives one group of all.
    """
    left = np.arange(len(axes))
    groups = []
    while size > 1 and len(left) > size:
        groups.append(left[farthest_point_sampling(axes[left], size)])
        left = np.setdiff1d(left, groups[-1])
    return [*groups, left]


@torch.no_grad()
def _corrections(network: PCCNN, shell: Shell, mask: np.ndarray, target: Gradients) -> np.ndarray:
    architecture, device = network.architecture, network.last.device
    # Each block looks one voxel further, so tiles with this halo leave no seam.
    halo = architecture.encoder.blocks + architecture.decoder.blocks
    widest = max(
        len(shell.gradients) * architecture.encoder.channels,
        len(target) * architecture.decoder.channels,
    )
    side = max(round((_TILE_VALUES / widest) ** (1 / 3)), 2 * halo + architecture.patch)
    side = 2 * halo + architecture.patch if network.uses_position else side

    def tensors(arrays: dict[str, np.ndarray]) -> dict[str, torch.Tensor]:
        return {name: torch.as_tensor(array, device=device) for name, array in arrays.items()}

    result = np.zeros((*mask.shape, len(target)), np.float32)
    kernels = None
    blocks = tiles(mask, side, halo)
    for number, tile in enumerate(blocks):
        report("predicting directions", number, len(blocks))
        if kernels is None or network.uses_position:
            kernels = network.kernels(
                tensors(shell.tables(target, patch_position(tile.seen, mask.shape)))
            )
        channels = tensors(shell.within(tile.seen).channels(target))
        found = network(channels["given"], channels["wanted"], kernels)
        result[tile.given] = found.permute(1, 2, 3, 0)[tile.core].cpu().numpy()
    return result * mask[..., None]


def _warn_if_extrapolating(source: Gradients, target: Gradients, shipped: bool) -> None:
    given, wanted = source.bvals.mean(), target.bvals.mean()
    if not is_on_shell(wanted, given):
        warn(
            f"The volumes at b={wanted:.0f} were predicted from b={given:.0f}. Predictions of "
            "other shells were validated mostly in simulation: do not fit microstructure to them "
            "without checking against measured shells."
        )
    for b_value in (given, wanted):
        if shipped and not 0.9 * B_VALUES[0] <= b_value <= 1.1 * B_VALUES[1]:
            warn(
                "PCCNN was trained for b={:g} to {:g}, ".format(*B_VALUES) + f"not {b_value:.0f}."
            )
