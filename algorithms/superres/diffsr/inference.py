"""Super-resolving a whole scan with the DiffSR network."""

from collections.abc import Callable
from functools import partial

import numpy as np
from nibabel import orientations
from scipy import ndimage

from ...dwi.gradients import Gradients
from ...dwi.grids import Grid, bounding_box, nearest_rotation
from ...dwi.noise import relative_noise
from ...dwi.resolution import without_zero_filling
from ...dwi.sampling import regrid, regrid_mask
from ...dwi.scan import Scan
from ...errors import ProcessingError, warn
from ...learning.devices import choose_device
from ..diffsr_domain import DOWNSAMPLING, domain_warnings, network_shells
from ..methods import SuperresOptions
from . import legacy
from .channels import FLOOR, Levels, analysis, conditions, synthesis
from .configurations import FORMAT
from .consistency import consistency_factors
from .network import DiffSR
from .prediction import predict

#: Acquired voxels around the brain that the network sees. Chosen by hand.
_MARGIN = 3
#: Acquired voxels that are mirrored where the view ends within the brain. Chosen by hand.
_REFLECTED = 4
#: Less attenuation than this is no diffusion weighting at all. Chosen by hand.
_MIN_ATTENUATION = 0.05


def super_resolve(
    scan: Scan, mask: np.ndarray, target: Grid, options: SuperresOptions | None = None
) -> Scan:
    """The scan super-resolved by DiffSR onto ``target``, a finer grid with the same axes.

    The network gives the brain. A voxel or two outside the mask it fades to cubic interpolation.
    ``mask`` (X, Y, Z) is on the scan's grid.
    """
    options = options or SuperresOptions()
    network, weights = FORMAT.load(DiffSR, options.weights)
    network = network.to(choose_device(options.device))
    stored = scan.grid
    scan = without_zero_filling(scan)
    mask = regrid_mask(mask, stored, scan.grid)
    level = float(np.median(scan.mean_b0[mask]))
    if not level > 0:
        raise ProcessingError("Most of the mask holds no b0 signal. Check the mask.")
    seen = legacy.without_scalp(scan, mask) if weights.version == 1 else scan.data
    box = bounding_box(mask, _MARGIN)
    brain = Scan(seen[box], scan.grid.cropped(box).affine, scan.gradients)
    inside = mask[box]
    noise = relative_noise(brain, inside, level)
    if weights.version >= 3:
        brain, inside = _continued(brain, inside)
    near = ndimage.uniform_filter(ndimage.binary_dilation(mask, iterations=2).astype(float), 3)
    share = regrid(near, scan.grid, target, 1)[..., None]
    fine_box = bounding_box(share[..., 0] > 1e-3)

    run = partial(predict, network, mirrors=weights.version < 3)
    learned = _learned(run, brain, inside, target.cropped(fine_box), level, noise)
    data = regrid(scan.data, scan.grid, target, 3).clip(0)
    interpolated = data[fine_box]
    if weights.version == 1:
        interpolated = regrid(seen, scan.grid, target.cropped(fine_box), 3).clip(0)
    data[fine_box] += share[fine_box] * (learned - interpolated)
    fine = Scan(data.clip(0), target.affine, scan.gradients)
    if weights.version == 1:
        factors = legacy.shell_factors(fine, scan, mask)
    elif weights.version == 2:
        factors = legacy.volume_factors(fine, scan, mask, noise * level)
    else:
        factors = consistency_factors(fine, scan, mask, noise * level)
    data = fine.data
    data[fine_box] *= factors[fine_box] ** share[fine_box]
    return fine.with_data(data)


def _continued(scan: Scan, mask: np.ndarray) -> tuple[Scan, np.ndarray]:
    """A scan and its mask (X, Y, Z), with the scan mirrored beyond each face that cuts the brain.

    The network knows little of tissue at its image's edge, and draws ripples there.
    """
    margins = [
        (_REFLECTED * mask.take(0, axis).any(), _REFLECTED * mask.take(-1, axis).any())
        for axis in range(3)
    ]
    data = np.pad(scan.data, [*margins, (0, 0)], "symmetric")
    return Scan(data, scan.grid.padded(margins).affine, scan.gradients), np.pad(mask, margins)


def _learned(
    run: Callable[[np.ndarray, np.ndarray], np.ndarray],
    scan: Scan,
    mask: np.ndarray,
    target: Grid,
    scale: float,
    noise: float,
) -> np.ndarray:
    """The scan's volumes (X, Y, Z, N) super-resolved by DiffSR onto ``target``, in signal units.

    The network gives log b0 and each shell's harmonics up to order 2, and the remainder is
    interpolated. ``run`` takes relative channels (X, Y, Z, 7) and conditions (7,), and doubles the
    channels' resolution. ``scale`` is the brain's median b0, and ``noise`` an SD as a share of
    that.
    """
    grid = scan.grid
    log_signal = np.log((scan.data / scale).clip(FLOOR))
    downsampling = grid.voxel_size / target.voxel_size
    for warning in domain_warnings(grid, target, scan.gradients, noise):
        warn(warning)

    # The network sees every scan in RAS order, so the order in which it is stored cannot matter.
    to_ras = orientations.io_orientation(grid.affine)
    from_ras = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), to_ras)
    ras_affine = grid.affine @ orientations.inv_ornt_aff(to_ras, grid.shape)
    gradients = scan.gradients.rotated(nearest_rotation(ras_affine[:3, :3]).T)
    downsampling = downsampling[np.argsort(to_ras[:, 0])].clip(*DOWNSAMPLING)

    result = np.empty((*target.shape, len(gradients)), np.float32)
    for fitted, served in network_shells(gradients):
        channels = log_signal[..., fitted] @ analysis(gradients[fitted]).T
        levels = Levels.of(channels[mask])
        if levels.attenuation < _MIN_ATTENUATION:
            raise ProcessingError(
                f"The volumes at b={gradients.bvals[fitted].max():.0f} are no darker than the b0 "
                "volumes. Check the b-values, and that all volumes have one intensity scale."
            )
        conditioning = conditions(gradients[fitted], levels.attenuation, noise, downsampling)
        in_ras = orientations.apply_orientation(levels.relative(channels), to_ras)
        octants = orientations.apply_orientation(run(in_ras, conditioning), from_ras)
        fine = levels.absolute(regrid(octants, _octant_grid(grid), target, 3))
        to_signal = _scaled_synthesis(gradients[served], gradients.bvals[fitted].max()).T
        unexplained = log_signal[..., served] - channels @ to_signal
        result[..., served] = fine @ to_signal + regrid(unexplained, grid, target, 3)
    return scale * np.exp(result)


def _scaled_synthesis(gradients: Gradients, b_value: float) -> np.ndarray:
    """The matrix (N, 7) from DiffSR's channels at ``b_value`` s/mm² to each volume's log signal.

    A volume of a lower b-value takes a proportionally smaller −log(S/S0).
    """
    matrix = synthesis(gradients)
    matrix[:, 1:] *= (gradients.bvals[:, None] / b_value).clip(max=1)
    return matrix


def _octant_grid(grid: Grid) -> Grid:
    halving = np.diag([0.5, 0.5, 0.5, 1.0])
    halving[:3, 3] = -0.25
    return Grid(tuple(2 * side for side in grid.shape), grid.affine @ halving)
