"""How much a tract's FA and MD would vary over repeated scans of one head."""

from dataclasses import dataclass

import numpy as np

from ..dwi.gradients import Gradients
from ..dwi.grids import Grid
from ..dwi.measures import ScalarMaps
from ..dwi.sampling import interpolation_matrix
from ..dwi.scan import Scan
from ..dwi.tensor import IDENTITY, MULTIPLICITY, Tensor, design_matrix, tensor_volumes
from .bundles import Bundle

#: The SD in mm, on each axis, of the head's place in the magnet from visit to visit. A guess.
REPOSITIONING = 3.0
#: The SDs of FA and MD, as shares of them, that registration and motion add. They were chosen on
#: the simulated repeats at SNR 12 of benchmarks/people.py.
_MAP_FLOOR = np.array([0.007, 0.01])
#: The same where each scan chooses its own streamlines. Chosen by hand.
_STREAMLINE_FLOOR = np.array([0.03, 0.015])
#: Voxels below this share of a tract's largest weight add under 0.5% to its standard error.
_FRINGE = 0.03


@dataclass(frozen=True, eq=False)
class Variability:
    """The sources of variation between repeated scans of a head, for a tract's standard errors.

    ``noise`` is the noise SD of a region's mean signal, times the root of its volume in mm³.
    ``drifts`` (X·Y·Z, K) are K independent changes of diffusivity in mm²/s, each of one SD, that
    come from repositioning the head. ``grid`` and ``gradients`` are the acquired ones.
    """

    grid: Grid
    gradients: Gradients
    noise: float
    drifts: np.ndarray

    @classmethod
    def of(cls, scan: Scan, noise: float, bias: np.ndarray | None = None) -> "Variability":
        """A scan's sources of variation between repeats, from its noise and its bias fields.

        ``noise`` is the noise SD of a region's mean signal, times the root of its volume in mm³.
        ``bias`` (X, Y, Z, N) is the field that the scan was divided by, if any.

        The mean of the directions' bias fields looks like diffusivity, stays in the scan, and
        changes with the head's position. Its slope is unknown, but that of the mean of n
        independent fields has 1/n of the variance that is seen between them.
        """
        gradients, grid = scan.gradients, scan.grid
        weighted = tensor_volumes(gradients) & ~gradients.is_b0
        drifts = np.zeros((*grid.shape, 0))
        if bias is not None and bias.shape[3] > 1:
            fields = np.log(bias[..., weighted])
            count = weighted.sum()
            fields -= fields.mean(axis=-1, keepdims=True)
            slopes = np.concatenate(np.gradient(fields, *grid.voxel_size, axis=(0, 1, 2)), axis=-1)
            scale = REPOSITIONING / np.sqrt(count * (count - 1)) / gradients.bvals[weighted].mean()
            drifts = scale * slopes
        return cls(grid, gradients, noise, drifts.reshape(np.prod(grid.shape), drifts.shape[3]))


def standard_errors(bundle: Bundle, maps: ScalarMaps, source: Variability) -> tuple[float, float]:
    """The standard errors of a bundle's mean FA and mean MD in mm²/s, or NaN if not measured.

    The noise of ``source`` is propagated through the weighted tensor fit to each voxel's FA and
    MD, and then to their weighted means. The variances that repositioning the head adds, and a
    fixed share for registration and motion, are added to that.
    """
    points, density = bundle.samples
    tensor = maps.tensor
    grid = maps.grid
    assert tensor is not None
    image = (density @ interpolation_matrix(points, grid)).reshape(grid.shape) * maps.fitted
    if not (inside := image > 0).any():
        return np.nan, np.nan
    own = Tensor(tensor.diffusivity[inside], tensor.s0[inside])
    weights = image[inside] / image.sum()
    table = source.gradients[tensor_volumes(source.gradients)]
    design = design_matrix(table)
    signal = own.predict(table).astype(float)
    # Blur has mixed a dark voxel's noise with its neighbours', so none counts as very dark.
    signal = np.maximum(signal, 0.5 * weights @ signal)
    slopes = np.stack([_fa_gradient(own.diffusivity), np.tile(IDENTITY / 3, (len(weights), 1))])
    # The weights count squared here, so most of the fringe can be left out.
    core = weights > _FRINGE * weights.max()
    normal = signal[core] ** 2 @ (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    columns = np.pad(slopes[:, core], [(0, 0), (0, 0), (0, 1)]).transpose(1, 2, 0)
    solved = np.linalg.solve(normal.reshape(-1, 7, 7), columns)
    per_noise = weights[core] ** 2 @ np.sum(columns * solved, axis=1) / 1e6

    drifts = density @ interpolation_matrix(points, source.grid) @ source.drifts / density.sum()
    floor = _MAP_FLOOR if bundle.map else _STREAMLINE_FLOOR
    fa, md = np.sqrt(
        source.noise**2 / grid.voxel_volume * per_noise
        + np.sum(drifts**2) * (slopes @ IDENTITY @ weights) ** 2
        + (floor * [weights @ own.fa, weights @ own.md]) ** 2
    )
    return float(fa), float(md)


def _fa_gradient(diffusivity: np.ndarray) -> np.ndarray:
    """The gradient ∂FA/∂D (V, 6) of tensors D (V, 6), where FA = √(3/2)·‖D − MD·I‖ / ‖D‖."""
    deviation = diffusivity - np.outer(diffusivity @ IDENTITY / 3, IDENTITY)
    part, whole = (
        np.sqrt(d**2 @ MULTIPLICITY).clip(1e-9)[:, None] for d in (deviation, diffusivity)
    )
    return (
        np.sqrt(1.5) * MULTIPLICITY * (deviation / (part * whole) - part * diffusivity / whole**3)
    )
