"""DiffSR on a whole scan."""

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
from ..misfit import back_projection_factor
from .channels import FLOOR, Levels, analysis, conditions, synthesis
from .configurations import FORMAT
from .network import DiffSR
from .tiles import predict

#: Acquired voxels around the brain that the network sees. Chosen by hand.
_MARGIN = 3
#: Shares of the brain's weighted signal: above the first is fat, and it is set to the second.
#: Chosen by hand.
_FAT_THRESHOLD, _SCALP_LEVEL = 0.7, 0.25
#: The b0 of that suppressed scalp, over its weighted signal. Chosen by hand.
_SCALP_B0 = 1.25
#: Less attenuation than this is no diffusion weighting at all. Chosen by hand.
_MIN_ATTENUATION = 0.05


def super_resolve(
    scan: Scan, mask: np.ndarray, target: Grid, options: SuperresOptions | None = None
) -> Scan:
    """The same series on a finer grid with the same axes.

    The network gives the brain. A voxel or two outside the mask it fades to cubic interpolation.
    ``mask`` (X, Y, Z) is on the scan's grid.
    """
    options = options or SuperresOptions()
    network = FORMAT.load(DiffSR, options.weights)[0].to(choose_device(options.device))
    stored, scan = scan.grid, without_zero_filling(scan)
    mask = regrid_mask(mask, stored, scan.grid)
    box, bare = bounding_box(mask, _MARGIN), _without_scalp(scan, mask)
    brain = Scan(bare[box], scan.grid.cropped(box).affine, scan.gradients)
    near = ndimage.uniform_filter(ndimage.binary_dilation(mask, iterations=2).astype(float), 3)
    share = regrid(near, scan.grid, target, 1)
    fine_box = bounding_box(share > 1e-3)

    learned = _learned(network, brain, mask[box], target.cropped(fine_box))
    data = regrid(scan.data, scan.grid, target, 3).clip(0)
    interpolated = regrid(bare, scan.grid, target.cropped(fine_box), 3).clip(0)
    data[fine_box] += share[fine_box][..., None] * (learned - interpolated)
    data = data.clip(0)
    # The network draws an unusual attenuation, such as a lesion's, toward that around it.
    for shell in scan.gradients.shells.values():
        found, measured = (volumes[..., shell].mean(axis=-1) for volumes in (data, scan.data))
        factor = back_projection_factor(found, target, measured, scan.grid, mask)
        data[..., shell] *= (factor**share)[..., None]
    return Scan(data.clip(0), target.affine, scan.gradients)


def _without_scalp(scan: Scan, mask: np.ndarray) -> np.ndarray:
    """The volumes, with whatever is bright around the brain made as dark as a suppressed scalp.

    The network has never seen fat. Beside it, it draws stripes of false FA far into the brain.
    """
    weighted = scan.mean_weighted
    level = np.median(weighted[mask])
    fat = ~mask & (weighted > _FAT_THRESHOLD * level)
    dark = _SCALP_LEVEL * level * np.where(scan.gradients.is_b0, _SCALP_B0, 1).astype(np.float32)
    return np.where(fat[..., None], dark, scan.data)


def _learned(network: DiffSR, scan: Scan, mask: np.ndarray, target: Grid) -> np.ndarray:
    """The volumes on the target grid: order 2 from the network, and the rest interpolated."""
    grid, scale = scan.grid, float(np.median(scan.mean_b0[mask]))
    if not scale > 0:
        raise ProcessingError("Most of the mask holds no b0 signal. Check the mask.")
    log_signal = np.log((scan.data / scale).clip(FLOOR))
    noise = relative_noise(scan, mask, scale)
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
        octants = orientations.apply_orientation(predict(network, in_ras, conditioning), from_ras)
        fine = levels.absolute(regrid(octants, _octant_grid(grid), target, 3))
        to_signal = _scaled_synthesis(gradients[served], gradients.bvals[fitted].max()).T
        unexplained = log_signal[..., served] - channels @ to_signal
        result[..., served] = fine @ to_signal + regrid(unexplained, grid, target, 3)
    return scale * np.exp(result)


def _scaled_synthesis(gradients: Gradients, b_value: float) -> np.ndarray:
    """As `synthesis`, where volumes of a lower b-value take their share of the attenuation."""
    matrix = synthesis(gradients)
    matrix[:, 1:] *= (gradients.bvals[:, None] / b_value).clip(max=1)
    return matrix


def _octant_grid(grid: Grid) -> Grid:
    halving = np.diag([0.5, 0.5, 0.5, 1.0])
    halving[:3, 3] = -0.25
    return Grid(tuple(2 * side for side in grid.shape), grid.affine @ halving)
